"""Draw the README's picture, and those of the worked studies.

Run it from the top of the repository: ``python docs/images/make_images.py``. ``AGCARRY_DATA``
must name the folder of public data.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import agcarry as ac

history = ac.read_ehr("datasets/hospital_export", classes="inpatient")
figure = Figure(figsize=(8.6, 2.9), layout="constrained")
figure.get_layout_engine().set(wspace=0.06)
left, right = figure.subplots(1, 2)
ac.plots.observed_expected(ac.carryover_profile(history, [14, 30, 60]), ax=left)
ac.plots.rate_ratios(ac.carryover_test(history, [15, 30, 60, 90, 120]), ax=right)
right.set_title("Synthetic data. Truth: 2 for 30 days, then 1", fontsize="small", loc="right")
figure.savefig(Path(__file__).with_name("carryover.png"), dpi=100, metadata={"Software": None})

studies = Path(os.environ["AGCARRY_DATA"], "studies")
for name, data in {
    "readmissions": studies / "readmission.rda",
    "hf_action": studies / "hfaction_cpx9.rda",
    "shunts": Path("datasets/synthetic_shunts.csv"),
}.items():
    with tempfile.TemporaryDirectory() as folder:
        script = Path("examples", f"{name}.py").resolve()
        subprocess.run([sys.executable, script, data.resolve()], cwd=folder, check=True)
        for image in Path(folder).glob("*.png"):
            shutil.copy(image, Path(__file__).parent)
