-- name: try_for_transaction
select pg_try_advisory_xact_lock(hashtextextended('cloudrel ' || %(name)s, 0)) as taken;

-- name: wait_for_transaction
select pg_advisory_xact_lock(hashtextextended('cloudrel ' || %(name)s, 0));

-- name: take_turn
-- Returns who has it now. A holder that is inside a transaction has locked its row, and keeps it.
delete from cloudrel_data.turns where name in (
    select name from cloudrel_data.turns
    where name = %(name)s and (expires_at < clock_timestamp() or backend not in (select pid from pg_stat_activity))
    for update skip locked
);
insert into cloudrel_data.turns (name, token, holder, backend, expires_at)
values (%(name)s, %(token)s, %(holder)s, %(backend)s, clock_timestamp() + %(lease)s)
on conflict do nothing;
select holder, token = %(token)s as taken from cloudrel_data.turns where name = %(name)s;

-- name: pin_turns
select name from cloudrel_data.turns where token = %(token)s for key share;

-- name: renew_turns
update cloudrel_data.turns set backend = %(backend)s, expires_at = clock_timestamp() + %(lease)s
where token = %(token)s
returning name;

-- name: end_turns
delete from cloudrel_data.turns where token = %(token)s and name = any(%(names)s);
