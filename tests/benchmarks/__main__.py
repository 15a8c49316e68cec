"""Print the benchmark table: python tests/benchmarks [part ...]

Every figure is a ratio to a peer that is timed in the same run, with the default threads.
"""

import sys

import certified
import delay_free
import delay_networks
import engineering
import large
import optimal
import proofs
import real_models
import simulation
import tuning

PARTS = {
    "agreement": certified.agreement,
    "certified": certified.speed,
    "loops": certified.loops,
    "proofs": proofs.speed,
    "large-proof": proofs.large,
    "plain": delay_free.balancing,
    "classical": delay_free.classical,
    "h2": delay_free.h2,
    "import": delay_free.import_time,
    "sparse": large.speed,
    "accuracy": large.accuracy,
    "estimates": large.estimates,
    "files": real_models.files,
    "cube": real_models.cube,
    "structures": real_models.structures,
    "second-order": engineering.structures,
    "circuits": engineering.circuits,
    "measured": engineering.measured,
    "two-port": engineering.two_ports,
    "samples": engineering.samples,
    "ports": engineering.ports,
    "records": engineering.records,
    "plates": real_models.plates,
    "smallest": optimal.errors,
    "optimising": optimal.speed,
    "pid": tuning.pid,
    "static-gains": tuning.static_gains,
    "stabilising": tuning.roots,
    "networks": delay_networks.speed,
    "analysis": simulation.speed,
    "small-loop": simulation.small_loop,
    "fractional": simulation.fractional_loop,
}

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
print("| Case | Measure | Result | Target | Detail |\n|---|---|---|---|---|")
for name in sys.argv[1:] or PARTS:
    for row in PARTS[name]():
        print(row, flush=True)
