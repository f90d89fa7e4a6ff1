"""`ctds status` in words."""

from collections.abc import Iterator
from typing import Any


def describe_status(status: dict[str, Any]) -> Iterator[str]:
    state, results = status["state"], status["results"]
    yield f"{status['out']}: {state}"
    if status["started"]:
        end = f", ended {status['ended']}" if status["ended"] else ""
        yield f"Process {status['pid']} of {status['user']} on {status['host']} started {status['started']}{end}."
    if status["error"]:
        yield f"error: {status['error']}"
    if state != "done":
        for stage in status["stages"]:
            count = f" ({stage['done']:,} of {stage['total']:,})" if stage["total"] else ""
            yield f"  {stage['name']}: {'done' if stage['finished'] else state}{count}"
            if state == "running" and stage.get("note") and not stage["finished"]:
                yield f"    {stage['note']}"
    if state in ("failed", "interrupted"):
        yield "Finished work is kept. Run the study again to resume."
    if results is None:
        if state == "done" and not status["error"]:
            yield "It holds no results of `ctds run`. Those of `ctds compare` are in comparison.html."
        else:
            yield "There are no complete results yet."
        return
    if status["stale"]:
        yield "The results are stale: they are older than --max-age."
    counts = ", ".join(f"{n:,} {name}" for name, n in results["animals"].items() if n)
    yield f"The last complete results are from {results['finished']}, by {', '.join(results['methods'])}."
    yield f"Animals: {counts}; {results['computed']:,} computed, {results['reused']:,} reused."
    for animal, reason in results["failures"].items():
        yield f"  {animal} failed, {reason}"
    if results["warnings"]:
        yield f"Warnings: {len(results['warnings']):,}, in the report and in manifest.json."
