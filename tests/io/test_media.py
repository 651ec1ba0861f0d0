import io
import socket
import subprocess
import sys
from itertools import product

import av
import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.io import media
from asrkit.io.audio import audio_info, read_audio
from asrkit.io.media import MemoryFile
from tests.io.test_audio import RATE, SAMPLES, encode, save, tone

NOISE = np.random.default_rng(0).normal(0, 0.1, 3 * RATE)


def ffmpeg(samples, container, codec, rate=RATE, video_seconds=0, **options):
    buffer = io.BytesIO()
    with av.open(buffer, "w", container, options) as output:
        if video_seconds:
            video = output.add_stream("mpeg4", rate=5, width=16, height=16)
        if samples is not None:
            layout = {1: "mono", 2: "stereo", 6: "5.1"}[samples.size // len(samples)]
            track = output.add_stream(codec, rate=rate, layout=layout, bit_rate=64000)
            frame = av.AudioFrame.from_ndarray(samples.astype("f4").reshape(1, -1), "flt", layout)
            frame.sample_rate, frame.pts = rate, 0
            output.mux([*track.encode(frame), *track.encode(None)])
        for picture in [av.VideoFrame(16, 16, "yuv420p") for _ in range(5 * video_seconds)]:
            output.mux(video.encode(picture))
    return buffer.getvalue()


def seconds_read(path):
    rate, length, _ = audio_info(path)
    assert len(read_audio(path, rate)) == length
    return length / rate


@pytest.mark.parametrize(
    ("name", "container", "codec", "options"),
    [
        ("a.m4a", "ipod", "aac", {}),
        ("a.m4a", "ipod", "alac", {}),
        ("a.mp4", "mp4", "aac", {"video_seconds": 6}),
        ("a.mkv", "matroska", "flac", {"video_seconds": 6}),
        ("a.webm", "webm", "libopus", {}),
        ("a.webm", "webm", "libopus", {"live": "1"}),
        ("a.aac", "adts", "aac", {}),
        ("a.wma", "asf", "wmav2", {}),
        ("a.oga", "ogg", "flac", {}),
        ("a.wav", "wav", "libmp3lame", {}),
    ],
)
def test_everyday_media_are_read_from_disk_and_memory(tmp_path, name, container, codec, options):
    content = ffmpeg(tone(), container, codec, **options)
    path = save(tmp_path, content, name)
    samples = read_audio(path, RATE)
    assert seconds_read(path) == pytest.approx(1, abs=0.12)
    assert samples[4000:12000].std() == pytest.approx(SAMPLES.std(), rel=0.1)
    assert np.array_equal(read_audio(MemoryFile("bytes", content), RATE), samples)


def test_surround_sound_is_stereo(tmp_path):
    channels = np.zeros((RATE, 6))
    channels[:, 2] = tone()
    path = save(tmp_path, ffmpeg(channels, "mp4", "aac"), "a.mp4")
    assert audio_info(path).num_channels == 2
    assert read_audio(path, RATE).std() > 0.05


@pytest.mark.parametrize("loud_first", [True, False])
def test_an_mp3_without_a_length_header_is_read_whole(tmp_path, loud_first):
    content = encode(np.concatenate([NOISE, 0 * NOISE][:: 1 if loud_first else -1]), "MP3")
    headless = content[content.index(content[:2], content.index(b"Xing")) :]
    assert seconds_read(save(tmp_path, headless, "a.mp3")) == pytest.approx(6, abs=0.15)


@pytest.mark.parametrize(
    ("write", "container", "codec"),
    [
        *[(encode, "OGG", codec) for codec in ("VORBIS", "OPUS")],
        *[(encode, each, None) for each in ("WAV", "RF64", "AIFF", "CAF", "NIST", "FLAC", "MP3")],
        (ffmpeg, "mp3", "libmp3lame"),
        (ffmpeg, "ipod", "aac"),
        (ffmpeg, "asf", "wmav2"),
        (ffmpeg, "webm", "libopus"),
        (encode, "AU", None),
        (ffmpeg, "flv", "aac"),
        (ffmpeg, "avi", "pcm_s16le"),
    ],
)
def test_files_joined_end_to_end_are_read_whole(tmp_path, capfd, write, container, codec):
    def make(samples, rate):
        return write(samples, container, codec, rate)

    first, stereo = make(tone(), RATE), make(np.stack([tone(48000, 2)] * 2, axis=1), 48000)
    path = save(tmp_path, first + first + stereo)
    assert seconds_read(path) == pytest.approx(4, abs=0.25)
    assert read_audio(path, RATE, offset=3, duration=0.5).std() > 0.2
    assert audio_info(MemoryFile("bytes", path.read_bytes())) == audio_info(path)
    assert not capfd.readouterr().err


def test_joined_files_of_different_formats_are_read_whole(tmp_path):
    forms = [("flac", "flac"), ("ipod", "aac"), ("ogg", "flac"), ("matroska", "flac")]
    parts = [encode(tone(), "WAV"), *(ffmpeg(tone(), *form) for form in forms)]
    for first, second in product([*parts, ffmpeg(tone(), "mp3", "libmp3lame")], parts):
        assert seconds_read(save(tmp_path, first + second)) == pytest.approx(2, abs=0.25)
    tagged = b"ID3\4\0\0\0\0\1\0" + bytes(128) + parts[1]
    assert seconds_read(save(tmp_path, tagged)) == 1


@pytest.mark.parametrize(
    "form", [("ipod", "aac"), ("webm", "libopus"), ("mp3", "libmp3lame"), ("ogg", "libopus")]
)
def test_truncated_media_are_named(tmp_path, form):
    content = ffmpeg(NOISE, *form)
    with pytest.raises(AsrkitError, match=r"sound\.wav.*truncated"):
        read_audio(save(tmp_path, content[: len(content) * 3 // 4]), RATE)


def test_a_silent_video_is_named(tmp_path):
    with pytest.raises(AsrkitError, match=r"a\.mp4.*no audio track"):
        audio_info(save(tmp_path, ffmpeg(None, "mp4", None, video_seconds=1), "a.mp4"))


def test_segments_of_long_media_are_exact_and_follow_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(media, "_MEMORY_BYTES", 1000)
    path = save(tmp_path, ffmpeg(NOISE, "ipod", "aac"), "a.m4a")
    whole = read_audio(path, RATE)
    assert np.array_equal(read_audio(path, RATE, offset=1.5, duration=1), whole[24000:40000])
    save(tmp_path, ffmpeg(SAMPLES, "ipod", "alac"), "a.m4a")
    assert np.array_equal(read_audio(path, RATE), SAMPLES)


def test_a_playlist_opens_no_other_file_or_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    other = save(tmp_path, ffmpeg(NOISE, "adts", "aac"), "other.aac")
    playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\n{}\n#EXT-X-ENDLIST\n"
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/other.aac"
        for name, text in [
            ("a.mp4", "ffconcat version 1.0\nfile other.aac\n"),
            ("a.m3u8", playlist.format(other)),
            ("b.m3u8", playlist.format(url)),
        ]:
            with pytest.raises(AsrkitError, match=name):
                read_audio(save(tmp_path, text.encode(), name), RATE)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_wav_flac_and_opus_need_no_pyav(tmp_path):
    forms = {"a.wav": ["WAV"], "a.flac": ["FLAC"], "a.opus": ["OGG", "OPUS"]}
    paths = [save(tmp_path, encode(SAMPLES, *form), name) for name, form in forms.items()]
    code = (
        "import sys, pathlib; sys.modules['av'] = None; from asrkit.io.audio import read_audio\n"
        "for name in sys.argv[1:]: read_audio(pathlib.Path(name), 16000)"
    )
    subprocess.run([sys.executable, "-c", code, *paths], check=True)
