# One image for the scheduler, the workers and the driver. From the repository's root:
#     docker build -f deploy/Dockerfile -t REGISTRY/bigconn:TAG .
# The full image has the C compiler that the solver's loops need.
FROM python:3.11 AS build
COPY . /source
RUN python -m venv /opt/bigconn && /opt/bigconn/bin/pip install --no-cache-dir "/source[formats,s3]"

FROM python:3.11-slim
COPY --from=build /opt/bigconn /opt/bigconn
RUN useradd --uid 1000 --create-home bigconn
ENV PATH=/opt/bigconn/bin:$PATH PYTHONUNBUFFERED=1
USER 1000
WORKDIR /home/bigconn
CMD ["bigconn", "--help"]
