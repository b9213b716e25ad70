"""Run the tutorials, and keep their pictures in docs/figures: python docs/draw.py [NAME ...]"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).parent

for page in sorted(DOCS.glob("tutorials/*.md")):
    if sys.argv[1:] and page.stem not in sys.argv[1:]:
        continue
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        code = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
        for name in re.findall(r"\.\./figures/(\S+\.png)", text):
            shutil.copy(Path(folder, name), DOCS / "figures" / name)
