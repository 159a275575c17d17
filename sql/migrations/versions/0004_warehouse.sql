-- Compact scores: a row per step for the fused score, and arrays for the detectors'.

-- Other people's views and grants may rest on this one, so it stays, and lets go of the table until it is defined anew.
create or replace view cloudrel.scores as
select '' collate "C" as service, '' collate "C" as method, now() as ts, 0::real as score, 0::real as threshold,
    false as is_anomaly
where false;

alter table cloudrel_data.scores rename to old_scores;
alter index cloudrel_data.scores_pkey rename to old_scores_pkey;

-- A row per step lets a filter on time use the index, which it could not if times were worked out from an array.
create table cloudrel_data.scores (
    ts timestamptz not null,
    block timestamptz not null,  -- where the detectors' scores of this step are
    score real not null,
    threshold real not null,
    place smallint not null,  -- within the block, from 1
    reported boolean not null,
    service text collate "C" not null,
    incident_id text
);

-- Up to 60 steps, so that the arrays stay in their row and an element costs little to fetch.
create table cloudrel_data.score_blocks (
    block timestamptz not null,  -- its first step
    service text collate "C" not null,
    method text collate "C" not null,
    scores real[] not null,
    thresholds real[] not null,  -- Here and below, the last element stands for all that would follow it.
    flagged boolean[] not null
);

-- The steps of one block are of one day, and have the same methods.
insert into cloudrel_data.scores (ts, block, score, threshold, place, reported, service, incident_id)
select ts, min(ts) over (partition by service, day, methods, number / 60), score, threshold, number % 60 + 1, reported,
    service, incident_id
from (
    select *, row_number() over (partition by service, day, methods order by ts) - 1 as number
    from (
        select service, ts, (ts at time zone 'UTC')::date as day, string_agg(method, ' ' order by method) as methods,
            max(score) filter (where method = 'fused') as score,
            max(threshold) filter (where method = 'fused') as threshold,
            bool_or(reported) as reported, max(incident_id) as incident_id
        from cloudrel_data.old_scores
        group by service, ts
    ) steps
) numbered;

insert into cloudrel_data.score_blocks (block, service, method, scores, thresholds, flagged)
select s.block, service, old.method, array_agg(old.score order by ts), array_agg(old.threshold order by ts),
    array_agg(old.flagged order by ts)
from cloudrel_data.old_scores old
join cloudrel_data.scores s using (service, ts)
where old.method <> 'fused'
group by service, s.block, old.method;

drop table cloudrel_data.old_scores;
alter table cloudrel_data.scores add primary key (service, ts);
alter table cloudrel_data.score_blocks add primary key (service, block, method);
analyze cloudrel_data.scores, cloudrel_data.score_blocks;

-- A model's patterns of one series, side by side: there are over a thousand to a service, and most change every night.
-- Those that a finding names also have a row in `patterns`, which outlives them.
create table cloudrel_data.sketches (
    service text not null,
    version integer not null,
    component text not null,
    metric text not null,
    lineage integer not null,
    as_of timestamptz not null,
    id_prefix text not null,  -- With its number, a pattern's id.
    numbers integer[] not null,
    group_numbers integer[] not null,
    occurrences integer[] not null,
    are_abnormal boolean[] not null,
    shapes real[] not null,  -- one after the other
    primary key (service, version, component, metric)
);
alter table cloudrel_data.sketches alter shapes set storage external;

-- Long memory.

alter table cloudrel_data.kept
    add column checksum bigint,  -- of the source rows that it was read from
    alter steps set storage external;  -- They come compressed.

-- Whose turn it is to work on something. Not an advisory lock, which a pooler would leave with another client.
create table cloudrel_data.turns (
    name text primary key,
    token uuid not null,
    holder text not null,  -- for whoever has to wait
    backend integer,  -- the holder's server process; null behind a pooler, where it has none of its own
    expires_at timestamptz not null
);

-- Where a publication covers a table, Postgres deletes and updates its rows only if they have a key.
alter table cloudrel_data.trials add column trial_id bigint generated always as identity primary key;
alter table cloudrel_data.findings add column finding_id bigint generated always as identity primary key;
alter table cloudrel_data.missed_events add column event_id bigint generated always as identity primary key;
