-- Groups that cannot log in; make a login a member of one. Safe to run again.
-- Where cloudrel's own role may not create roles, create them by hand and run `cloudrel db upgrade`.
do $$
declare
    wanted text;
begin
    foreach wanted in array array['cloudrel_reader', 'cloudrel_reviewer', 'cloudrel_deployer'] loop
        if to_regrole(wanted) is null then
            begin
                execute format('create role %I nologin', wanted);
            exception
                when insufficient_privilege then continue;
                when duplicate_object or unique_violation then null;  -- another database got there first
            end;
        end if;
        execute format('grant usage on schema cloudrel to %I', wanted);
        if wanted = 'cloudrel_deployer' then
            grant insert (service, component, ts, kind, description, url) on cloudrel.change_events to cloudrel_deployer;
            continue;
        end if;
        execute format('grant select on all tables in schema cloudrel to %I', wanted);
        if wanted = 'cloudrel_reviewer' then
            -- Who and when are left out, so that they cannot be forged.
            grant insert (incident_id, verdict, note, label) on cloudrel.verdicts to cloudrel_reviewer;
            grant insert (service, started_at, ended_at, note, label) on cloudrel.missed_events to cloudrel_reviewer;
        end if;
    end loop;
end $$;
