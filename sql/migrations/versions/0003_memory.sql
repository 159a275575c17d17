-- What `ingest --memory-errors` loaded. A part of the address that a log lacks is empty, or 0.
create table cloudrel_data.memory_errors (
    datacenter text not null,
    server text not null,
    device text not null,
    stack integer not null,
    sid integer not null,
    channel integer not null,
    pseudo_channel integer not null,
    bank_group integer not null,
    bank integer not null,
    ts timestamptz not null,
    type text not null check (type in ('CE', 'UEO', 'UER')),
    row_address integer not null,
    column_address integer not null,
    primary key (
        datacenter, server, device, stack, sid, channel, pseudo_channel, bank_group, bank,
        ts, type, row_address, column_address
    )
);

create table cloudrel_data.memory_models (
    trained_to timestamptz primary key,
    log_hash text not null,  -- of the errors that it learned from
    state bytea not null
);

-- All that stands for one bank at one time, so that each run's advice can be read by itself.
create table cloudrel_data.memory_advice (
    issued_at timestamptz not null,
    datacenter text not null,
    server text not null,
    device text not null,
    stack integer not null,
    sid integer not null,
    channel integer not null,
    pseudo_channel integer not null,
    bank_group integer not null,
    bank integer not null,
    method text not null check (method in ('cordial', 'neighbours')),
    reason text not null,
    pattern text not null check (pattern in ('single_row', 'double_row', 'scattered', 'unknown')),
    pattern_probability double precision,
    action text not null check (action in ('spare_rows', 'retire_bank', 'watch')),
    evidence integer not null,  -- the errors of the bank group when the advice was last worked out
    retire_since timestamptz,
    spare_rows integer[] not null,  -- These three go together, in the order advised.
    probabilities double precision[] not null,
    spared_since timestamptz[] not null,
    failed_rows integer[] not null,
    last_failed_at timestamptz not null,
    errors jsonb not null,  -- an excerpt, to plot
    primary key (issued_at, datacenter, server, device, stack, sid, channel, pseudo_channel, bank_group, bank)
);
