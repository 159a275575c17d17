-- Long memory.

-- What `ingest` changed, so that what was kept of that time is read again.
create table cloudrel_data.ingests (
    ingest_id bigint generated always as identity primary key,
    service text not null,
    first_ts timestamptz not null,
    last_ts timestamptz not null
);
create index on cloudrel_data.ingests (service, ingest_id);

-- One day of one service; an hour where steps are shorter than a minute, and a week where they are weeks.
create table cloudrel_data.kept (
    service text not null,
    started_at timestamptz not null,
    ended_at timestamptz not null,
    step interval not null,
    sources_hash text not null,  -- of the settings that it was read with
    ingest_id bigint not null,  -- the latest before it was read
    read_until timestamptz not null,  -- the end of the latest run that read it
    steps bytea,  -- null once pruned
    hours bytea not null,
    primary key (service, started_at)
);

-- Incidents that belong to their series.

-- One window's part of an unbroken stretch of trouble. Incidents are read off these.
create table cloudrel_data.spells (
    service text not null,
    number integer not null,  -- within its window
    kind text not null check (kind in ('anomaly', 'gap', 'pause')),
    began_at timestamptz not null,  -- of the whole stretch
    started_at timestamptz not null,
    ended_at timestamptz not null,
    series jsonb not null,  -- component, metric and weight of each
    peak double precision not null,
    primary key (service, started_at, number)
);
create index on cloudrel_data.spells (service, ended_at);

alter table cloudrel_data.findings add column began_at timestamptz;  -- of its spell

alter table cloudrel_data.incidents
    add column series jsonb not null default '[]',  -- component and metric of those that raised it, the heaviest first
    add column spells timestamptz[] not null default '{}',  -- when each began
    add column strength double precision not null default 1,  -- its peak, in thresholds
    add column urgency double precision not null default 1,  -- the priority's odds, before people's verdicts
    add column ending text check (ending in ('recovered', 'new_level')),
    add column held_until timestamptz,  -- It rests on a step that may be half filled, and is not sent before then.
    add column tuned_threshold double precision;  -- the strength that the service's verdicts asked for at the time

create table cloudrel_data.new_levels (
    incident_id text primary key references cloudrel_data.incidents,
    since timestamptz not null,
    note text,
    given_by text not null default session_user,
    given_at timestamptz not null default clock_timestamp()
);

-- What the incident was when it was sent. No series means any.
alter table cloudrel_data.deliveries
    add column started_at timestamptz,
    add column ended_at timestamptz,
    add column series jsonb;

-- Trends.

-- What the search at the end of one day saw of one trend. The latest is the trend as it is shown.
create table cloudrel_data.sightings (
    trend_id text not null,
    day date not null,
    service text not null,
    seen_at timestamptz not null,
    kind text not null check (kind in ('exhaustion', 'creep', 'regression', 'outlier')),
    series jsonb not null,  -- component and metric of each, the leading one first
    since timestamptz not null,
    change_percent double precision,
    limit_value double precision,
    limit_at timestamptz,
    limit_earliest_at timestamptz,
    limit_latest_at timestamptz,
    summary text not null,
    change_event_id text,
    is_withdrawn boolean not null default false,  -- Other data took it back, but people know of it.
    first_ts timestamptz not null,  -- from here on, its plot
    step interval not null,
    value real[] not null,
    expected real[] not null,
    low real[] not null,
    high real[] not null,
    primary key (trend_id, day)
);
create index on cloudrel_data.sightings (service, day);

create table cloudrel_data.trend_verdicts (
    verdict_id bigint generated always as identity primary key,
    trend_id text not null,
    verdict text not null check (verdict in ('confirmed', 'dismissed', 'undone')),
    note text,
    label text,
    given_by text not null default session_user,
    given_at timestamptz not null default clock_timestamp()
);
create index on cloudrel_data.trend_verdicts (trend_id, verdict_id);

-- Change events, and what they and the causes say.

create table cloudrel_data.change_events (
    change_event_id text primary key,
    service text not null constraint change_event_names_a_service check (service <> ''),
    component text not null default '',
    ts timestamptz not null default clock_timestamp() constraint change_event_has_a_time check (isfinite(ts)),
    kind text not null default 'change',
    description text not null default '',
    url text,
    origin text not null default 'insert'  -- or file, metrics, or a source's name
);
create index on cloudrel_data.change_events (service, ts);

-- In the database, so that a CI job that is tried again adds no second row, and needs no right to read.
create function cloudrel_data.complete_change_event() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    new.component = coalesce(new.component, '');
    new.kind = coalesce(nullif(new.kind, ''), 'change');
    new.description = coalesce(new.description, '');
    new.url = nullif(new.url, '');
    new.change_event_id = 'chg-' || left(encode(sha256(convert_to(
        json_build_array(new.service, new.component, extract(epoch from new.ts)::numeric(20, 6), new.kind, new.description)::text,
        'UTF8'
    )), 'hex'), 14);
    perform pg_advisory_xact_lock(hashtextextended('cloudrel change event of ' || new.service, 0));
    update cloudrel_data.change_events set url = new.url
    where change_event_id = new.change_event_id and url is distinct from coalesce(new.url, url);
    if exists (select from cloudrel_data.change_events where change_event_id = new.change_event_id) then
        return null;
    end if;
    return new;
end $$;
create trigger complete before insert on cloudrel_data.change_events
for each row execute function cloudrel_data.complete_change_event();

alter table cloudrel_data.causes add column moved boolean not null default true, add column change_event_id text;
update cloudrel_data.causes set moved = false
where explanation ~ ', within its ordinary variation around | stayed at | has no value in this window';
alter table cloudrel_data.incidents
    add column cause_is_clear boolean,
    add column rival_cause text,
    add column change_event_id text;

-- The incidents that are already there: each belongs to its first cause, and is one spell.

update cloudrel_data.incidents i
set series = coalesce(
        (
            select jsonb_build_array(jsonb_build_array(c.component, c.metric))
            from cloudrel_data.causes c
            where (c.incident_id, c.level, c.method, c.rank) = (i.incident_id, 'series', 'fused', 1)
        ),
        '[]'
    ),
    spells = array[i.started_at],
    strength = greatest(1, (
        select max(s.score / nullif(s.threshold, 0))
        from cloudrel_data.scores s
        where s.service = i.service and s.method = 'fused' and s.ts >= i.started_at and s.ts < i.ended_at
    )),
    urgency = 0.2 * 2 ^ array_position(array['low', 'medium', 'high', 'critical'], i.severity),
    ending = case
        when i.ended_at < (select max(w.window_end) from cloudrel_data.windows w where w.service = i.service)
        then 'recovered'
    end;

insert into cloudrel_data.spells (service, number, kind, began_at, started_at, ended_at, series, peak)
select i.service, row_number() over (partition by w.service, w.window_start order by i.started_at, i.incident_id),
    'anomaly', i.started_at, greatest(i.started_at, w.window_start), least(i.ended_at, w.window_end),
    case when i.series = '[]' then i.series else jsonb_build_array((i.series -> 0) || '1'::jsonb) end, i.strength
from cloudrel_data.incidents i
join cloudrel_data.windows w on w.service = i.service and w.window_start < i.ended_at and w.window_end > i.started_at
where i.kind = 'anomaly' and i.state = 'current';

update cloudrel_data.deliveries d
set started_at = i.started_at, ended_at = i.ended_at
from cloudrel_data.incidents i
where i.incident_id = d.subject and d.delivered_at is not null;

-- What was taken back long ago is no news.
insert into cloudrel_data.deliveries (subject, route, delivered_at)
select 'taken back ' || d.subject, d.route, d.delivered_at
from cloudrel_data.deliveries d
join cloudrel_data.incidents i on i.incident_id = d.subject
where d.delivered_at is not null and i.state <> 'current';
