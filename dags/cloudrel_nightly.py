"""Scores the day that just ended, diagnoses its incidents, writes the report and notifies."""

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import DAG, CronDataIntervalTimetable

from cloudrel.airflow.tasks import confirm_delivery, count_false_alarms, plan_night, publish, score, wait_for_late_data
from cloudrel.airflow.wiring import dag_defaults

# A plain cron string would give each run an interval of no width.
daily = CronDataIntervalTimetable("0 0 * * *", timezone="UTC")

with DAG("cloudrel_nightly", schedule=daily, doc_md=__doc__, **dag_defaults("from", "to")):
    batches = plan_night()
    scored, published = score.expand(batch=batches), publish(batches)
    wait_for_late_data() >> batches
    delivered = confirm_delivery(batches)
    scored >> published >> [delivered, count_false_alarms()]
    # `publish` runs even after a failure, so without this the run would pass for a success.
    [scored, published, delivered] >> EmptyOperator(task_id="all_succeeded", trigger_rule="none_failed")
