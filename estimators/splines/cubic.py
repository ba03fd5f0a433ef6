"""Cubic regression splines: natural splines whose coefficients are their values at the knots."""

import numpy as np

from dgps.families import Array
from estimators.splines.bases import Basis, Natural


def cardinal_spline(knots: Array) -> Basis:
    """Column k is 1 at knot k and 0 at the others. They are straight beyond the ends."""
    low, span = knots[0], np.ptp(knots)
    places = (knots - low) / span
    spline = Natural(places[1:-1], 0.0, 1.0, intercept=True)
    inverse = np.linalg.inv(spline(places))
    return lambda values: spline((values - low) / span) @ inverse


def curvature_penalty(knots: Array) -> Array:
    """S such that c' S c is the integral of f''(x)^2, for the values c of f at the knots.

    With the steps h between knots, S = D' B^-1 D: D c are the changes of slope, and B is
    tridiagonal, with (h[i] + h[i + 1]) / 3 on its diagonal and h[i + 1] / 6 beside it.
    """
    h = np.diff(knots)
    changes = np.diff(np.diff(np.eye(len(knots)), axis=0) / h[:, None], axis=0)
    band = np.diag((h[:-1] + h[1:]) / 3)
    inner = np.arange(len(band) - 1)
    band[inner, inner + 1] = band[inner + 1, inner] = h[1:-1] / 6
    return changes.T @ np.linalg.solve(band, changes)


def curvature_axes(knots: Array) -> tuple[Array, Array]:
    """The penalty's eigenvalues and eigenvectors. The first is flat, and the second a line."""
    axes = np.linalg.qr(np.c_[np.ones(len(knots)), knots - knots.mean()], mode="complete")[0]
    eigenvalues, rotation = np.linalg.eigh(axes[:, 2:].T @ curvature_penalty(knots) @ axes[:, 2:])
    axes[:, 2:] = axes[:, 2:] @ rotation
    return np.r_[0.0, 0.0, eigenvalues], axes
