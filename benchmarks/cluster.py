"""Bytes, jobs and time on a Spark standalone cluster of three test hosts. It draws out/cluster.png.

The master and the driver share one host. Each of two workers has its own, and one executor of one
core and 1 GB. Name some of `traffic`, `failure` and `size` to run only those.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyspark
from matplotlib.figure import Figure

from benchmarks.harness import show
from benchmarks.hosts import Hosts, bounded
from benchmarks.worlds import paper
from pyspark_dslda._java import require_java

ROOT, SPARK = Path(__file__).parents[1], Path(pyspark.__file__).parent
WORKERS, DELAY = ("worker1", "worker2"), 20
PAPER = {"way": "paper", "regScale": 1, "precisionRegScale": 2}
WAYS = {"paper": PAPER, "one round": {"way": "one round"}, "path": {"way": "path"}}
FITS = {"MLlib": None, **WAYS, "paper, dealt": {**PAPER, "numPartitions": 4}}
SHAPES = ((200_000, 200), (20_000, 2000))


class Cluster:
    """With no `hosts`, Spark's `local-cluster` stands in: executors of their own, on loopback."""

    def __init__(self, hosts: Hosts | None, folder: Path) -> None:
        self.hosts, self._folder, self._master = hosts, folder, "local-cluster[2,1,1024]"
        # Without `site`, Python sees the libraries, but this package only as it is shipped.
        python, libraries = folder / "python", sysconfig.get_path("purelib")
        script = f'PYTHONPATH="$PYTHONPATH:{libraries}" exec "{sys.executable}" -S "$@"'
        python.write_text(f"#!/bin/sh\n{script}\n")
        python.chmod(0o755)
        os.environ.pop("PYTHONPATH", None)
        os.environ.update(SPARK_HOME=str(SPARK), PYSPARK_PYTHON=str(python))
        os.environ.update(SPARK_SCALA_VERSION="2.13", SPARK_LOCAL_DIRS=str(folder))
        self._zip = shutil.make_archive(str(folder / "dslda"), "zip", ROOT, "pyspark_dslda")
        if hosts:
            self._master = f"spark://{hosts.address('head')}:7077"
            self._daemon("head", "master.Master", "--host", hosts.address("head"))
            for worker in WORKERS:
                self.start_worker(worker)

    def start_worker(self, name: str) -> None:
        sizes = ("--cores", 1, "--memory", "1g", "--work-dir", self._folder / name)
        self._daemon(name, "worker.Worker", *sizes, self._master)

    def _daemon(self, name: str, kind: str, *arguments: Any) -> None:
        assert self.hosts
        command = (SPARK / "bin" / "spark-class", f"org.apache.spark.deploy.{kind}", *arguments)
        self.hosts.start(name, *command, **self._names(name))

    def _names(self, host: str) -> dict[str, str]:
        address = self.hosts.address(host) if self.hosts else "127.0.0.1"
        return {"SPARK_LOCAL_IP": address, "SPARK_LOCAL_HOSTNAME": address}

    @contextmanager
    def submitted(self) -> Iterator["Job"]:
        command = [SPARK / "bin" / "spark-submit", "--master", self._master]
        command += ["--py-files", self._zip, "--executor-memory", "1g", "--driver-memory", "1g"]
        command += ["--conf", "spark.log.level=ERROR", Path(__file__).with_name("cluster_job.py")]
        os.mkfifo(pipe := Path(tempfile.mkdtemp(dir=self._folder), "steps"))
        command.append(pipe)
        with subprocess.Popen(
            self.hosts.command("head", *command) if self.hosts else bounded(*command),
            cwd=self._folder,
            env=os.environ | self._names("head"),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            try:
                with open(os.open(pipe, os.O_RDWR), "w", buffering=1) as steps:
                    (job := Job(steps, process.stdout)).await_executors()
                    yield job
                process.communicate(timeout=60)
            finally:
                process.terminate()


class Job:
    def __init__(self, steps: Any, output: Any) -> None:
        self._steps, self._output = steps, output

    def ask(self, step: str, *arguments: Any) -> Any:
        print(json.dumps([step, arguments]), file=self._steps)
        return self.answer()

    def answer(self) -> Any:
        others = []
        for line in self._output:
            if line.startswith("answer "):
                return json.loads(line.removeprefix("answer "))
            others.append(line)
        raise SystemExit("The job ended early:\n" + "".join(others[-60:]))

    def await_executors(self) -> None:
        for _ in range(120):
            if self.ask("executors") == len(WORKERS):
                return
            time.sleep(1)
        raise SystemExit("The executors did not start.")


def traffic(cluster: Cluster) -> list[dict[str, Any]]:
    """Cached rows in four partitions. The second of two fits counts, unless the first is long."""
    hosts, found = cluster.hosts, []

    def measure(job: Job, shape: tuple[int, int], name: str, delay: int) -> None:
        for _ in range(1 if delay else 2):
            before = hosts.bytes_sent() if hosts else 0
            result = job.ask("fit", FITS[name])
            if result["seconds"] > 20:
                break
        sent, result = hosts and hosts.bytes_sent() - before, result | job.ask("metrics")
        *beta, intercept = result.pop("model")
        about = {"fit": name, "shape": shape, "delay": delay}
        about["error"] = paper(shape[1]).error(np.array(beta), intercept)
        found.append(about | result | {"sent": sent or result["shuffled"] + result["results"]})

    with cluster.submitted() as job:
        job.ask("data", 20_000, 200, 4, True)
        job.ask("fit", None)  # The JVMs compile.
        measure(job, (20_000, 200), "paper", 0)
        for delay in (0, DELAY) if hosts and hosts.can_delay() else (0,):
            if hosts and delay:
                hosts.delay(delay)
            for shape in SHAPES:
                job.ask("data", *shape, 4, True)
                for name in [*FITS][: 4 if delay else 5]:
                    measure(job, shape, name, delay)
    return found


def traffic_rows(found: list[dict[str, Any]]) -> Iterator[list[Any]]:
    delayed = {(each["fit"], each["shape"]): each["seconds"] for each in found if each["delay"]}
    for each in (each for each in found if not each["delay"]):
        sizes = [each["sent"] / 1e6, each["shuffled"] / 1e6, each["jobs"], each["seconds"]]
        later = delayed.get((each["fit"], each["shape"]), "")
        yield ["{:,} × {:,}".format(*each["shape"]), each["fit"], *sizes, later, each["error"]]


def draw(found: list[dict[str, Any]], path: Path) -> None:
    figure, names = Figure(figsize=(8.5, 3.6), layout="constrained"), [*FITS][:4]
    panels = [("sent", 0, "MB between hosts"), ("seconds", 0, "Seconds")]
    panels.append(("seconds", DELAY, f"Seconds, with {DELAY} ms on each link"))
    for row, shape in zip(figure.subplots(2, 3, sharey=True), SHAPES, strict=True):
        for axes, (key, delay, title) in zip(row, panels, strict=True):
            own = {e["fit"]: e[key] for e in found if (e["shape"], e["delay"]) == (shape, delay)}
            values = [own.get(name, 0) / (1e6 if key == "sent" else 1) for name in names]
            bars = axes.barh(names, values, color=["#d55e00"] + ["#0072b2"] * 3)
            axes.bar_label(bars, fmt="%.1f", padding=2)
            axes.set(xticks=[], xlim=(0, 1.25 * max(values) or 1), ylim=(3.6, -0.6))
            axes.set_title(title if shape == SHAPES[0] else "", fontsize=10, loc="left")
            axes.spines[["top", "right", "bottom"]].set_visible(False)
        row[0].set_ylabel("{:,} × {:,}".format(*shape))
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


def failure(cluster: Cluster, hosts: Hosts) -> Iterator[list[Any]]:
    """One worker's host is killed when three of eight tasks are done."""
    with cluster.submitted() as job:
        job.ask("data", 200_000, 200, 8, False)
        for name, params in WAYS.items():
            whole = job.ask("fit", params)["model"]
            job.ask("fit", params, True)
            hosts.kill(WORKERS[-1])
            change = np.abs(np.subtract(job.answer()["model"], whole)).max()
            yield [name, job.ask("metrics")["failed tasks"], f"{change:.0e}"]
            cluster.start_worker(WORKERS[-1])
            job.await_executors()


def size(cluster: Cluster) -> Iterator[list[Any]]:
    """Default fits of rows that are not cached, but generated during the scan."""
    with cluster.submitted() as job:
        for rows in (10**6, 10**7):
            job.ask("data", rows, 200, rows // 250_000, False)
            result = job.ask("fit", {}) | job.ask("metrics")
            *beta, intercept = result["model"]
            sizes = (result[name] / 1e6 for name in ("shuffled", "results", "driver's peak"))
            yield [f"{rows:,}", result["seconds"], *sizes, paper().error(np.array(beta), intercept)]


def main(parts: list[str]) -> None:
    require_java()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped."))
    with ExitStack() as stack:
        folder, hosts = Path(stack.enter_context(tempfile.TemporaryDirectory())), None
        if Hosts.can_be_made():
            hosts = stack.enter_context(Hosts(["head", *WORKERS], folder))
            if not hosts.can_delay():
                print("There is no vde_switch or wirefilter, so the links get no delay.")
        else:
            print(
                "Network namespaces cannot be made here: they need Linux, root and iproute2. So "
                "the executors are local, the bytes are Spark's own count of its shuffles and "
                "results, and no host is delayed or lost."
            )
        cluster = Cluster(hosts, folder)
        if "size" in parts:
            header = [
                "rows",
                "seconds",
                "shuffled, MB",
                "results, MB",
                "driver's peak, MB",
                "error",
            ]
            show("200 features, not cached", header, size(cluster))
        if "failure" in parts and hosts:
            header = ["way", "failed tasks", "largest change in the model"]
            show("A worker is lost", header, failure(cluster, hosts))
        if "traffic" in parts:  # It comes last, as it leaves the links delayed.
            header = ["rows", "fit", "MB between hosts", "MB shuffled", "jobs", "seconds"]
            found = traffic(cluster)
            show("Traffic", [*header, f"with {DELAY} ms", "error"], traffic_rows(found))
            draw(found, ROOT / "out" / "cluster.png")


if __name__ == "__main__":
    main(sys.argv[1:] or ["size", "failure", "traffic"])
