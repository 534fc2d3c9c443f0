"""Takes the README's picture from the report of the example holly: python docs/picture.py out/report.html"""

import base64
import re
import sys
from pathlib import Path

if __name__ == "__main__":
    report = Path(sys.argv[1]).read_text()
    first = re.findall(r'data:image/png;base64,([^"]+)', report)[0]
    Path(__file__).with_name("holly.png").write_bytes(base64.b64decode(first))
