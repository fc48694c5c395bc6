"""A live Airflow on loopback: API server, DAG processor, scheduler and Celery workers on Redis."""

import shutil

import psutil

from tests.support.airflow.home import DAGS
from tests.support.airflow.live import LiveAirflow
from tests.support.availability import free_port, missing

WORKERS = ("worker-1", "worker-2")


class AirflowCluster(LiveAirflow):
    """Use it as a context manager, and call `start` once the streams are in place."""

    def __init__(self, folder, postgres, **variables):
        if not shutil.which("redis-server"):
            missing("Redis is not installed (apt-get install redis-server)")
        self._postgres, self._database = postgres, postgres.create_database()
        self._redis_port = free_port()
        settings = {
            "CELERY__BROKER_URL": f"redis://127.0.0.1:{self._redis_port}/0",
            "CELERY__OPERATION_TIMEOUT": 60,
            "CELERY__SYNC_PARALLELISM": 1,
            "CELERY__WORKER_CONCURRENCY": 1,
            "CORE__EXECUTOR": "CeleryExecutor",
            "DATABASE__SQL_ALCHEMY_CONN": postgres.url(self._database),
            "SCHEDULER__SCHEDULER_HEARTBEAT_SEC": 2,
            "SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT_DETECTION_INTERVAL": 2,
        }
        super().__init__(folder, settings, **variables)
        shutil.copytree(DAGS, self.folder / "dags", dirs_exist_ok=True)

    def __exit__(self, *_):
        self.stop()
        self._postgres.drop_database(self._database)

    def start(self, dags):
        """Everything but the scheduler. It returns once that many DAGs are parsed."""
        redis = ["--bind", "127.0.0.1", "--port", str(self._redis_port), "--save", ""]
        self._spawn("redis", "redis-server", *redis)
        self.run("airflow", "db", "migrate")
        self._spawn("api-server", "airflow", "api-server")
        self._spawn("dag-processor", "airflow", "dag-processor")
        for name in WORKERS:
            options = ["--celery-hostname", name, "--pid", f"{name}.pid", "--without-mingle"]
            self._spawn(name, "airflow", "celery", "worker", "--skip-serve-logs", *options)
        self.wait_for("the API server", self._answers)
        self.wait_for("the DAGs", lambda: len(self.sql("SELECT 1 FROM serialized_dag")) >= dags)

    def worker_of(self, pid):
        ancestors = {parent.pid for parent in psutil.Process(pid).parents()}
        return next(name for name in WORKERS if self._processes[name].pid in ancestors)

    def sql(self, statement, *parameters):
        """Rows from Airflow's own database."""
        with self._postgres.connect(self._database) as connection:
            return connection.execute(statement, parameters).fetchall()

    def wait_for_scheduler(self):
        """Until it has finished a loop that began after this call."""
        heartbeat = "SELECT latest_heartbeat FROM job WHERE job_type = 'SchedulerJob'"
        seen = set()
        self.wait_for("the scheduler", lambda: seen.update(self.sql(heartbeat)) or len(seen) > 2)
