"""One timed femturing run. The argument is simulate's options, as JSON."""

import json
import resource
import sys
import time

launched = time.perf_counter()


def main(**options) -> None:
    import femturing as ft
    from femturing.studies.run import space_of

    result, simulate = {}, ft.simulate

    def watch(t: float, _: float | None) -> None:
        now = time.perf_counter() - launched
        result["solve"] = now - result.setdefault("startup", now)

    run = simulate(progress=watch, **{"snapshots": 1} | options)
    comm = run.domain.comm
    peak = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    if comm.rank == 0:
        sizes = {"vertices": run.domain.vertices, "nodes": space_of(run).size, "all_ranks": peak}
        print(json.dumps(result | run.work | sizes))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
