"""Takes one of a report's pictures for the manual: python docs/picture.py out/report.html NUMBER NAME

Its number counts from zero. The README's is the first of the example holly.
"""

import base64
import re
import sys
from pathlib import Path

if __name__ == "__main__":
    report, number, name = sys.argv[1:]
    pictures = re.findall(r'data:image/png;base64,([^"]+)', Path(report).read_text())
    Path(__file__).with_name(f"{name}.png").write_bytes(base64.b64decode(pictures[int(number)]))
