"""Plans a job over the fleet, and hands each service to a worker."""
