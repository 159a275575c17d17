-- name: exists
-- A query, not to_regclass: that could answer from a cache filled before another process migrated.
select exists (select from pg_tables where schemaname = 'cloudrel_data' and tablename = 'alembic_version') as found;

-- name: revision
select version_num from cloudrel_data.alembic_version;

-- name: create
-- Looks first, because "if not exists" needs the right to create schemas even when they are there.
do $$
begin
    if not exists (select from pg_namespace where nspname = 'cloudrel_data') then create schema cloudrel_data; end if;
    if not exists (select from pg_namespace where nspname = 'cloudrel') then create schema cloudrel; end if;
end $$;

-- name: server
select current_setting('server_version') as version,
    (select extversion from pg_extension where extname = 'timescaledb') as timescaledb;

-- name: connection
select pg_backend_pid() as backend, current_setting('lock_timeout') as lock_timeout;
