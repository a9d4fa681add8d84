"""Answer each request on standard input with the `particles` package's filtered means."""

import sys

import numpy as np
import particles
from particles import collectors, state_space_models

while size := int.from_bytes(sys.stdin.buffer.read(8), "little"):
    request = np.frombuffer(sys.stdin.buffer.read(size))
    count, mu, phi, sigma, beta = request[:5]
    y = request[5:]
    model = state_space_models.Bootstrap(
        ssm=state_space_models.StochVol(mu=mu, rho=phi, sigma=sigma), data=y / beta
    )
    means = collectors.Moments(mom_func=lambda weights, x: weights @ x)
    run = particles.SMC(fk=model, N=int(count), resampling="systematic", ESSrmin=0.5, collect=[means])
    run.run()
    sys.stdout.buffer.write(np.array(run.summaries.moments, float).tobytes())
    sys.stdout.buffer.flush()
