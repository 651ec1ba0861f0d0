# From the top of the checkout: docker build -f docker/cpu.Dockerfile -t asrkit:cpu .
ARG PYTHON=3.12
FROM python:${PYTHON}-slim-bookworm

# These change together: K2 must be on k2's index for this torch and Python.
ARG TORCH=2.5.0
ARG TORCHAUDIO=${TORCH}
ARG K2=1.24.4.dev20241029
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu

ENV PIP_NO_CACHE_DIR=1
RUN pip install "torch==${TORCH}" "torchaudio==${TORCHAUDIO}" --index-url "${TORCH_INDEX}"
RUN pip install --no-deps "k2==${K2}+cpu.torch${TORCH}" -f https://k2-fsa.github.io/k2/cpu.html

COPY . /tmp/asrkit
RUN pip install "/tmp/asrkit[k2,slurm,demo]" && rm -r /tmp/asrkit
# Fails the build if the versions do not fit each other.
RUN pip check && python -c "import k2, torchaudio" && asrkit doctor

# Any `--user` can write these. numba would cache beside the source, which belongs to root, and
# torch looks up the user's name, which a bare user id does not have.
RUN install -d -m 1777 /cache /data
ENV HOME=/cache NUMBA_CACHE_DIR=/cache/numba USER=asrkit
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["asrkit"]
CMD ["--help"]
