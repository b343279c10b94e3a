"""Saves a step into the working folder. With a third argument it stops half way, and fails or waits."""

import pickle
import signal
import sys
import time

import numpy

# A test run in the background inherits it as ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
form, step, *trouble = sys.argv[1:]
weights = numpy.full(1 << 18, int(step))


def half_way() -> None:
    if trouble == ["raise"]:
        raise RuntimeError("out of patience")
    if trouble:
        print("ready", flush=True)
        time.sleep(600)


class Late:
    def __reduce__(self) -> tuple[type, tuple[int]]:
        half_way()
        return int, (0,)


if form == "pickle":
    with open("model.pkl", "wb") as file:
        pickle.dump([weights, Late(), weights + 1], file)
elif form == "numpy":
    numpy.savez("model.npz", first=weights, late=numpy.array([Late()]), last=weights)
else:
    for shard in range(4):
        numpy.save(f"shard-{shard}.npy", weights)
        if shard == 1:
            half_way()
