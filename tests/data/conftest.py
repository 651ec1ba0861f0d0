import numpy as np
import pytest
import soundfile


@pytest.fixture
def make_sphinx(tmp_path):
    """Writes a training set in the Sphinx layout; by default, with a WAV file for each fileid."""

    def make(fileids, transcripts, audio=None):
        root = tmp_path / "my corpus [é=1,2]"
        (root / "etc").mkdir(parents=True, exist_ok=True)
        (root / "etc/db_train.fileids").write_text("\n".join(fileids), encoding="utf-8")
        (root / "etc/db_train.transcription").write_text("\n".join(transcripts), encoding="utf-8")
        samples = 0.3 * np.sin(np.arange(8000) / 10)
        for name in [f"{fileid}.wav" for fileid in fileids] if audio is None else audio:
            path = root / "wav" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            container = "NIST" if path.suffix == ".sph" else None
            soundfile.write(path, samples, 16000, "PCM_16", format=container)
        return root

    return make
