"""One timed femturing run. The argument is JSON: simulate's options, `formed` and `limit`."""

import json
import resource
import sys
import time

launched = time.perf_counter()


class OutOfTime(Exception):
    pass


def main(formed: float = 0.0, limit: float | None = None, **options) -> None:
    import femturing as ft
    from femturing.studies.run import space_of

    result, simulate = {}, ft.simulate

    def watch(t: float, _: float | None) -> None:
        now = time.perf_counter() - launched
        result.setdefault("startup", now)
        result.update(t=t, solve=now - result["startup"], steps=result.get("steps", -1) + 1)
        if t >= formed:
            result.setdefault("to_formed", result["solve"])
            if limit and result["solve"] > result["to_formed"] + limit:
                raise OutOfTime

    try:
        run = simulate(progress=watch, **{"snapshots": 1} | options)
    except OutOfTime:
        print(json.dumps(result))
        return
    comm = run.domain.comm
    peak = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    if comm.rank == 0:
        sizes = {"vertices": run.domain.vertices, "nodes": space_of(run).size, "all_ranks": peak}
        print(json.dumps(result | run.work | sizes))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
