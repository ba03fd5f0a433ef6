"""Serial noise: a latent Gaussian autoregression u[t] in the linear predictor (Zeger 1988).

    g(E(y | u)) = offset + Z gamma + u[time] + X beta,    u ~ N(0, dispersion Q^-1)

The values of u are further columns beside Z, with the penalty u' Q u. So whatever eliminates the
covariates eliminates u too, and the working response gets the covariance dispersion (W^-1 + Q^-1).
"""
