"""HiGHS alone on an extensive form. Arguments: a file of arrays, the algorithm, the gap, the time limit."""

import json
import os
import sys
import time

import highspy
import numpy as np


def main(file: str, algorithm: str, gap: str, seconds: str) -> None:
    arrays, highs = np.load(file), highspy.Highs()
    options = {
        "output_flag": False,
        "solver": algorithm,
        "threads": os.cpu_count(),
        "time_limit": float(seconds),
        "mip_rel_gap": float(gap),
        "ipm_optimality_tolerance": float(gap),
        "run_crossover": "off",
    }
    if refused := [name for name, value in options.items() if highs.setOptionValue(name, value).name != "kOk"]:
        sys.exit(f"HiGHS refused the options {refused}")
    vectors = [arrays[name] for name in ("cost", "lower", "upper", "row_lower", "row_upper", "starts", "at", "data")]
    rowwise, minimise = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
    sizes = len(vectors[0]), len(vectors[3]), len(vectors[-1])
    highs.passModel(*sizes, rowwise, minimise, float(arrays["constant"]), *vectors, arrays["integer"].astype(np.int32))
    start = time.perf_counter()
    highs.run()
    finished = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    print(
        json.dumps(
            {"seconds": time.perf_counter() - start, "finished": finished, "objective": highs.getObjectiveValue()}
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
