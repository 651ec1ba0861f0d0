"""What `make en-us` runs: train the ready model, and pack it into the package.

python -m asrkit.model.ready OUT [key=value ...]
"""

import subprocess
import sys
from pathlib import Path

from asrkit.model.ready import PACKED
from asrkit.model.ready.packing import cmudict_file, pack, write_checksum

if __name__ == "__main__":
    out, *overrides = sys.argv[1:]
    run = "run", "recipe=en_us", f"lexicon={cmudict_file()}", f"out={out}", *overrides
    if status := subprocess.call([sys.executable, "-m", "asrkit", *run]):
        sys.exit(status)
    pack(Path(out, "dnn_smbr", "model"), cmudict_file(), PACKED)
    write_checksum(PACKED)
    print(f"{PACKED}: {PACKED.stat().st_size / 1e6:.1f} MB")
