"""Ten times the animals, fixes or imputations; and two workers beside one."""

import tempfile

from distributed import Client

from benchmarks.herds import write_herd
from benchmarks.measure import heading, show
from benchmarks.workers import Measured, measure_run, start_workers

BASE = {"animals": 10, "fixes": 1000, "draws": 25}


def best(folder: str, client: Client, repeats: int = 1, **changes: int) -> Measured:
    study = write_herd(folder, **BASE | changes) | {"intervals": "model"}  # The fan-out alone.
    return min((measure_run(study, client) for _ in range(repeats)), key=lambda run: run.seconds)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        with start_workers(2) as client:
            base = best(folder, client, 4)
            heading("{animals} animals × {fixes:,} fixes × {draws} imputations on two workers".format(**BASE))
            show("as it is", base.seconds, "s", f"{base.worker_gb:.2f} GB a worker")
            for name in BASE:
                more = best(folder, client, **{name: 10 * BASE[name]})
                remark = f"{more.seconds / base.seconds:.1f} × the time; {more.worker_gb:.2f} GB a worker"
                show(f"ten times the {name}", more.seconds, "s", remark)
            two = best(folder, client, 2, animals=200)
        with start_workers(1) as client:
            one = best(folder, client, 2, animals=200)
        show("200 animals on two workers", two.seconds, "s")
        show("on one", one.seconds, "s", f"two are {one.seconds / two.seconds:.2f} × as fast")
