"""Store what a commit writes: `python tests/checkpoints/write.py 7737d00 v2 [name ...]`.

It makes the calls of `calls.py`, or the named ones, with that commit's package. The files get the
given prefix, and `<prefix>_results.json` says what the commit reported then, and later on. Run it
with the oldest JAX and optax that `pyproject.toml` allows: the tests then meet both a file of their
own versions and one from before an upgrade.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from flax import serialization

FOLDER = Path(__file__).resolve().parent


def summary(result):
    return {
        name: np.asarray(getattr(result, name), float).tolist()
        for name in ("x", "last", "fun", "nfev", "nit")
    }


def write_checkpoint(calls, name, stem):
    call = calls.CHECKPOINTED[name]
    with jax.enable_x64(True):
        stored = call(calls.STORED, checkpoint=stem.with_suffix(".npz"))
        return {"stored": summary(stored), "later": summary(call(calls.LATER))}


def write_optimizer(calls, name, stem):
    optimizer, points = calls.with_points_pending(
        (calls.OPTIMIZERS | calls.SCALED)[name](), **calls.OPTIONS.get(name, {})
    )
    optimizer.save(stem.with_suffix(".npz"))
    return {
        "stored": summary(optimizer.result),
        "pending": np.array(points).tolist(),
        "later": summary(calls.finish(optimizer, points)),
    }


def write_optax_state(calls, name, stem):
    train, start = calls.untrained(name)
    stored = train(start, calls.STORED)
    stem.with_suffix(".msgpack").write_bytes(serialization.to_bytes(stored))
    following = train(stored, 1)["params"]
    return {"next": jax.tree.map(lambda x: np.asarray(x, float).tolist(), following)}


def write(prefix, names):
    import calls  # only now is the commit's package on the path

    writers = {
        **dict.fromkeys(calls.CHECKPOINTED, write_checkpoint),
        **dict.fromkeys(calls.OPTIMIZERS | calls.SCALED, write_optimizer),
        **dict.fromkeys(calls.TRANSFORMATIONS, write_optax_state),
    }
    record = FOLDER / f"{prefix}_results.json"
    results = json.loads(record.read_text()) if record.exists() else {}
    for name in names or writers:
        if name in results:
            sys.exit(f"{prefix}_{name} is stored already, and must never be written again.")
        results[name] = writers[name](calls, name, FOLDER / f"{prefix}_{name}")
        rows = [f"{json.dumps(name)}: {json.dumps(row)}" for name, row in results.items()]
        record.write_text("{\n" + ",\n".join(rows) + "\n}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("prefix")
    parser.add_argument("names", nargs="*")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as release:
        command = ["git", "-C", FOLDER.parents[1], "archive", arguments.commit, "spsa_jax"]
        subprocess.run(["tar", "-xC", release], input=subprocess.check_output(command), check=True)
        sys.path.insert(0, release)
        write(arguments.prefix, arguments.names)


if __name__ == "__main__":
    main()
