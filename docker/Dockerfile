# Build from the root of the checkout, with --target coordinator or --target agent.
# The lock file was made under this version of Python.
ARG BASE=python:3.11-slim

FROM ${BASE} AS libraries
ENV PATH=/opt/splitfit/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_CONSTRAINT=/src/requirements.lock
WORKDIR /src
COPY pyproject.toml requirements.lock docker/requirements.py ./
RUN python -m venv /opt/splitfit \
    && python requirements.py pyproject.toml > without-torch.txt \
    && pip install --requirement without-torch.txt

FROM libraries AS libraries-with-torch
# The index that serves the wanted build of torch. If empty, pip's usual one.
ARG TORCH_INDEX=
ARG CUDA=0
COPY docker/check_torch.py ./
# torch comes alone first, so that a wrong build stops before gigabytes of CUDA libraries follow.
RUN pip install --no-deps ${TORCH_INDEX:+--index-url "$TORCH_INDEX"} torch \
    && python check_torch.py "$CUDA" \
    && pip install torch

# Apart from the libraries, so that a change to the source does not install those again.
FROM libraries AS project
COPY . .
RUN pip install --no-deps --ignore-installed --prefix /project .

FROM ${BASE} AS runtime
# A new volume takes the owner and mode of the folder that it is mounted on.
RUN groupadd --gid 10001 splitfit \
    && useradd --uid 10001 --gid 10001 --home-dir /state --no-create-home splitfit \
    && install -d -o splitfit -g splitfit -m 0700 /state /token /results
ENV PATH=/opt/splitfit/bin:$PATH
ENV SPLITFIT_STATE=/state
# numba would cache beside the source, which this user cannot write.
ENV NUMBA_CACHE_DIR=/state/numba
COPY --chmod=0644 docker/health.py /opt/health.py
USER 10001:10001
WORKDIR /state
VOLUME /state

FROM runtime AS coordinator
COPY --from=libraries /opt/splitfit /opt/splitfit
COPY --from=project /project /opt/splitfit
ENV SPLITFIT_LISTEN=0.0.0.0:7447
EXPOSE 7447
HEALTHCHECK --timeout=20s --start-period=2m CMD ["python", "/opt/health.py", "coordinator"]
CMD ["splitfit", "coordinator"]

FROM runtime AS agent
COPY --from=libraries-with-torch /opt/splitfit /opt/splitfit
COPY --from=project /project /opt/splitfit
HEALTHCHECK --timeout=20s --start-period=2m CMD ["python", "/opt/health.py", "agent"]
CMD ["splitfit", "agent"]
