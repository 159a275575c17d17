-- name: insert
insert into cloudrel_data.change_events (service, component, ts, kind, description, url, origin) values %s;

-- name: between
select change_event_id, component, ts, kind, description
from cloudrel_data.change_events
where service = %(service)s and ts >= %(start)s and ts < %(end)s
order by ts, change_event_id;

-- name: clear_rollouts
delete from cloudrel_data.change_events
where service = %(service)s and ts >= %(start)s and ts < %(end)s and origin = 'metrics';

-- name: latest_from
select max(ts) as latest from cloudrel_data.change_events where origin = %(origin)s and ts <= now();

-- name: named
-- Each service and component that a change event names, with the names of the series that the service is known to have.
select e.service, array_agg(distinct e.component) as components,
    array(
        select component from cloudrel_data.series s where s.service = e.service
        union
        select regexp_replace(name, '/?[^/]*$', '')
        from (select series from cloudrel_data.models m where m.service = e.service order by created_at desc limit 1) newest,
            unnest(newest.series) name
        union
        select unnest(array[source, target]) from cloudrel_data.calls c where c.service = e.service
    ) as known
from cloudrel_data.change_events e
where e.origin <> 'metrics' and (%(services)s::text[] is null or e.service = any(%(services)s))
group by e.service
order by e.service;

-- name: from_query
-- Through JSON, since only the service and the time must be among its columns.
select service::text, whole ->> 'component' as component, ts::timestamptz, whole ->> 'kind' as kind,
    whole ->> 'description' as description, whole ->> 'url' as url
from (select service, ts, to_jsonb(given) as whole from {query} as given) events
where service::text <> '' and isfinite(ts::timestamptz) and ts::timestamptz >= coalesce({since}::timestamptz, '-infinity');
