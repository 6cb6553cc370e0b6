"""The first promise: a program written against a release keeps working."""

import subprocess
import sys
from pathlib import Path


def test_a_script_that_uses_all_of_the_first_release(tmp_path):
    script = Path(__file__).with_name("script.py")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout) == (0, "All that was released works.\n"), done.stderr
