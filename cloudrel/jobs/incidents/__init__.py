"""From stored verdicts to incidents with their causes."""
