"""How long Airflow takes to parse dags/ with many streams, its own import aside.

python benchmarks/dag_parsing.py [STREAMS]
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[1]
REPEATS = 5

# A new process each time, as in Airflow, so that importing privconv is part of the figure.
PARSE = """
import sys, time
from airflow.dag_processing.dagbag import DagBag
import airflow.sdk.definitions.dag
wall, cpu = time.perf_counter(), time.process_time()
bag = DagBag(sys.argv[1])
wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
assert not bag.import_errors, bag.import_errors
print(len(bag.dags), wall, cpu)
"""


def main() -> None:
    streams = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    example = (ROOT / "configs/ad_clicks.yaml").read_text(encoding="utf-8")
    name_line = f"name: {yaml.safe_load(example)['name']}"
    with tempfile.TemporaryDirectory() as folder:
        for number in range(streams):
            text = example.replace(name_line, f"name: stream_{number}", 1)
            Path(folder, f"stream_{number}.yaml").write_text(text, encoding="utf-8")
        environment = os.environ | {"AIRFLOW_HOME": folder, "PRIVCONV_CONFIG_DIR": folder}
        command = [sys.executable, "-c", PARSE, str(ROOT / "dags/privconv_streams.py")]
        outputs = [subprocess.check_output(command, env=environment) for _ in range(REPEATS)]
    rows = [map(float, output.splitlines()[-1].split()) for output in outputs]
    dags, wall, cpu = map(statistics.median, zip(*rows, strict=True))
    print(f"{dags:.0f} DAGs in {wall:.2f} s ({cpu:.2f} s of CPU), the median of {REPEATS} runs")


if __name__ == "__main__":
    main()
