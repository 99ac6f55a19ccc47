"""Where does the Brusselator form patterns, and does linear theory say so?

Run `python demos/phase_diagram_sweep.py`, or under `mpiexec -n 4` for four cases at a time.
"""

import femturing as ft


def main(small: bool = False, out: str = "runs/brusselator-sweep") -> float:
    """Return the share of cases that have a pattern exactly if theory predicts one."""
    model = ft.Model(
        ["u", "v"],
        parameters={"a": 4.5, "b": 7, "d": 8},
        reaction={"u": "a - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"},
        diffusion={"u": 1, "v": "d"},
        name="brusselator",
    )
    if small:
        vary, shape, until = {"b": [3, 9], "d": [2, 16]}, "interval:10", 15
    else:
        vary, shape, until = {"b": "3:15:7", "d": "3:24:4:log"}, "rectangle:20x20", 100
    domain = ft.load_domain(shape, mesh_size=1, degree=4)
    result = ft.sweep(model, vary, domains=domain, degree=4, until=until, method="auto", out=out)

    agree = [(case.regime == "stable") == (case.pattern == "uniform") for case in result.cases]
    if domain.comm.rank == 0:
        print(f"{result}\nTheory and simulation agree in {sum(agree)} of {len(agree)} cases.")
    return sum(agree) / len(agree)


if __name__ == "__main__":
    main()
