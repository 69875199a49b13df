"""Rakes the respondents of `benchmarks.speed.two_steps` to the full sample's totals in each replicate, with svy.

Arguments: the survey's CSV file, and the number of replicates.
"""

import sys
import time

began = time.perf_counter()
import polars as pl  # noqa: E402
import svy  # noqa: E402

frame = pl.read_csv(sys.argv[1]).with_columns(
    pl.col("cell", "work").cast(pl.String),
    cluster=pl.format("{}-{}", "region", "psu"),
    status=pl.when(pl.col("y").is_null()).then(pl.lit("nr")).otherwise(pl.lit("rr")),
)
totals = {name: dict(frame.group_by(name).agg(pl.col("w").sum()).iter_rows()) for name in ("cell", "work")}
sample = svy.Sample(frame, svy.Design(stratum="region", psu="cluster", wgt="w"))
ready, count = time.perf_counter(), int(sys.argv[2])
adjusted = sample.weighting.create_bs_wgts(count, rstate=1).weighting.adjust("status", cells="size")
adjusted.weighting.rake(controls=totals, tol=1e-8).estimation.mean("y", method="replication")
print("start", ready - began)
print("each", (time.perf_counter() - ready) / (count + 1))
