create or replace view cloudrel.memory_risks as
select a.datacenter, a.server, a.device, a.stack, a.sid, a.channel, a.pseudo_channel, a.bank_group, a.bank,
    a.issued_at, a.pattern, a.action,
    coalesce(spare.rank, 1)::integer as rank, spare.row_address, spare.probability,
    coalesce(a.retire_since, spare.since) as advised_since,
    a.issued_at = (select max(issued_at) from cloudrel_data.memory_advice) as is_latest,
    a.method, a.reason, a.pattern_probability, a.failed_rows, a.last_failed_at,
    case when coalesce(spare.rank, 1) = 1 then a.errors end as errors
from cloudrel_data.memory_advice a
left join lateral unnest(a.spare_rows, a.probabilities, a.spared_since)
    with ordinality as spare (row_address, probability, since, rank) on a.action = 'spare_rows';

comment on view cloudrel.memory_risks is 'Cordial''s advice: per run, a line for each memory row to spare, or one for a bank to retire or watch';
comment on column cloudrel.memory_risks.datacenter is 'The data centre; empty where the log has none';
comment on column cloudrel.memory_risks.server is 'The server';
comment on column cloudrel.memory_risks.device is 'The accelerator; empty where the log has none';
comment on column cloudrel.memory_risks.stack is 'The memory stack of the device; 0 where the log has none';
comment on column cloudrel.memory_risks.sid is 'The stack id, which selects a group of dies; 0 where the log has none';
comment on column cloudrel.memory_risks.channel is 'The channel; 0 where the log has none';
comment on column cloudrel.memory_risks.pseudo_channel is 'The pseudo channel; 0 where the log has none';
comment on column cloudrel.memory_risks.bank_group is 'The bank group; 0 where the log has none';
comment on column cloudrel.memory_risks.bank is 'The bank within its group';
comment on column cloudrel.memory_risks.issued_at is 'Only errors before this time were used. Each run repeats the advice that still stands';
comment on column cloudrel.memory_risks.pattern is 'single_row, double_row or scattered; unknown when the rule stands in and fewer than four rows have failed';
comment on column cloudrel.memory_risks.action is 'spare_rows, retire_bank, or watch when no row is worth a spare';
comment on column cloudrel.memory_risks.rank is 'The line''s place within its bank, in the order advised; rank = 1 gives each bank once';
comment on column cloudrel.memory_risks.row_address is 'The row to isolate; null unless the action is spare_rows';
comment on column cloudrel.memory_risks.probability is 'That the row fails within 30 days of advised_since. Under the rule, how often such neighbours have in this log';
comment on column cloudrel.memory_risks.advised_since is 'When this row, or retiring the bank, was first advised; equal to issued_at for what is new';
comment on column cloudrel.memory_risks.is_latest is 'Whether this is the advice with the latest issued_at';
comment on column cloudrel.memory_risks.method is 'cordial, or neighbours for the neighbouring-rows rule';
comment on column cloudrel.memory_risks.reason is 'Why that method was used, in a sentence';
comment on column cloudrel.memory_risks.pattern_probability is 'The model''s probability of the pattern; null under the rule';
comment on column cloudrel.memory_risks.failed_rows is 'The bank''s rows that have had a UER, oldest first. They need isolating too, outside the budget';
comment on column cloudrel.memory_risks.last_failed_at is 'When the last of those first had one';
comment on column cloudrel.memory_risks.errors is 'On the line with rank 1: an excerpt of the bank''s errors, each as [Unix time, type, row]';
