"""Writes the fixtures. They are the record of commit a97769c, so run this on a checkout of that commit only:

PYTHONPATH=<the checkout> python tests/released/write_fixtures.py

With the argument `defaults` or `imaging` it writes that record of commit 340ddbd instead.
"""

import lzma
import os
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import released_cases as cases
import torch
from released_cases import DOUBLE, SINGLE, SMALL, fields, sample, saved

import torchmm as mm


def record_run(run):
    optimizer = run.optimizer()
    x = cases.variable(optimizer)
    for _ in range(run.steps):
        run.step(optimizer)
    record = {"state": saved({"x": x.detach(), "optimizer": optimizer.state_dict()}), "pickle": saved(optimizer)}
    record |= {"status": fields(optimizer.status, cases.STATUS_FIELDS), "iterates": []}
    for _ in range(cases.AFTER_LOADING):
        run.step(optimizer)
        record["iterates"].append(sample(x))
    run.finish(optimizer)
    assert optimizer.converged, run
    return record | {"answer": sample(x), "loss": sample(optimizer.status.loss)}


def record_path(direction):
    path = cases.barrier_path(direction)
    while path.schedule.gap > 0.01:
        path.follow(1)
    x = cases.variable(path.optimizer)
    state = {"x": x.detach(), "optimizer": path.optimizer.state_dict(), "schedule": path.schedule.state_dict()}
    record = {"state": saved(state), "pickle": saved(path), "gap": path.schedule.gap}
    path.follow(1)
    return record | {"next": sample(x)}


def record_term(term):
    record = {"fresh": pickle.dumps(term), "state": saved(term.state_dict())}
    x = cases.probe(SMALL).requires_grad_()
    value = term(x)
    record |= {"value": sample(value), "gradient": sample(torch.autograd.grad(value, x)[0])}
    return record | {"minimum": sample(cases.minimum_with(term)), "used": pickle.dumps(term)}


def record_operator(operator):
    record = {"fresh": pickle.dumps(operator), "state": saved(operator.state_dict())}
    record |= {str(dtype): cases.products(operator, dtype) for dtype in (SINGLE, DOUBLE)}
    return record | {"used": pickle.dumps(operator)}


def record_direction(direction):
    fresh = pickle.dumps(direction)
    return {"fresh": fresh, "x": sample(cases.descend(direction).x), "used": pickle.dumps(direction)}


def record_result(result, names):
    history = [fields(status, cases.STATUS_FIELDS) for status in result.history]
    return {"pickle": pickle.dumps(result), "fields": fields(result, names), "history": history}


def record_outcomes():
    counts, plain = cases.counts_of((16, 16)), cases.descend("lbfgs")
    sinogram = np.tile(np.round(40 * np.hanning(16)), (12, 1))
    inequality = mm.Inequality(cases.WALLS, cases.OFFSETS)
    images = {
        "deconvolved": mm.deconvolve(counts, cases.PSF, prior="tv", weight=0.05, eps=2.0),
        "deconvolved-with-term": mm.deconvolve(counts, cases.PSF, prior=mm.Roughness(0.01)),
        "reconstructed": mm.reconstruct(sinogram, np.arange(0, 180, 15.0), prior="tv", weight=0.5, eps=0.5),
    }
    return {
        "inequality": pickle.dumps(inequality),
        "status": {"pickle": pickle.dumps(plain.history[-1]), "fields": fields(plain.history[-1], cases.STATUS_FIELDS)},
        "plain": record_result(plain, cases.RESULT_FIELDS),
        "constrained": record_result(cases.nearest_within(inequality), cases.RESULT_FIELDS),
        **{name: record_result(result, cases.IMAGING_FIELDS) for name, result in images.items()},
    }


def record_imaging():
    """Pickled results with corrections and warnings, and a result file in each format."""
    from torchmm.cli import main

    counts, given = np.array(cases.counts_of((16, 16))), {"prior": "tv", "weight": 0.05, "eps": 2.0}
    sinogram = np.tile(np.round(40 * np.hanning(16)), (12, 1))
    results = {
        "warned": mm.deconvolve(counts, cases.PSF, background=float(counts.max()), **given),
        "channels": mm.deconvolve(np.stack([counts, counts]), cases.PSF, channel_axis=0, weight=[0.05, 0.5]),
        "stack": mm.reconstruct(np.stack([sinogram] * 2, 1), np.arange(0, 180, 15.0), **given),
    }
    records = {name: record_result(result, (*cases.IMAGING_FIELDS, "warnings")) for name, result in results.items()}
    with tempfile.TemporaryDirectory() as folder:
        np.save(source := Path(folder, "in.npy"), counts)
        (out := Path(folder, "out")).mkdir()
        for suffix in cases.RESULT_FORMATS:
            flags = "--psf gaussian:1 --prior tv --weight 0.05 --eps 2 --spacing 0.25 --dtype float32"
            flags = flags.replace("float32", "uint16") if suffix == "png" else flags
            os.chdir(folder)
            main(["deblur", source.name, *flags.split(), "-o", str(out / f"result.{suffix}")])
        files = {path.relative_to(out).as_posix(): path.read_bytes() for path in out.rglob("*") if path.is_file()}
        return {"results": records, "files": files, "image": np.load(out / "result.npy").tolist()}


def write(name, records):
    cases.FIXTURES.mkdir(exist_ok=True)
    (cases.FIXTURES / f"{name}.pickle.xz").write_bytes(lzma.compress(pickle.dumps(records, protocol=4)))


def main():
    if sys.argv[1:] == ["defaults"]:
        return write("default-runs", {name: record_run(run) for name, run in cases.DEFAULT_RUNS.items()})
    if sys.argv[1:] == ["imaging"]:
        return write("imaging", record_imaging())
    kinds = ("python", "numpy", "tensor")
    write("terms", {(kind, name): record_term(one) for kind in kinds for name, one in cases.terms_with(kind).items()})
    write("operators", {name: record_operator(operator) for name, operator in cases.operators().items()})
    write("directions", {name: record_direction(direction) for name, direction in cases.directions().items()})
    write("outcomes", record_outcomes())
    write("paths", {direction: record_path(direction) for direction in ("newton", "lbfgs")})
    write("runs", {name: record_run(run) for name, run in cases.RUNS.items()})


if __name__ == "__main__":
    main()
