"""A plain LETKF, after Hunt et al. (2007), that shares no code with the package."""

import numpy as np


def gaspari_cohn(distance, cutoff):
    z = np.abs(2 * np.asarray(distance, float) / cutoff)
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = (
        z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * np.maximum(z, 1))
    )
    return np.where(z <= 1, near, np.where(z < 2, np.maximum(far, 0), 0))


def gaussian(distance, cutoff):
    sigma = cutoff / (2 * np.sqrt(10 / 3))
    return np.where(np.abs(distance) <= cutoff, np.exp(-0.5 * (distance / sigma) ** 2), 0)


def box(distance, cutoff):
    return (np.abs(distance) <= cutoff).astype(float)


def haversine_km(latitude, longitude, other_latitude, other_longitude):
    a = np.radians(latitude)
    b = np.radians(other_latitude)
    across = np.radians(other_longitude - longitude)
    h = np.sin((b - a) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(across / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(h, 1)))


def letkf(members, observed, values, error_std, taper=1.0, variance_factor=1.0):
    """Analyse `members` (member, ...) given H of each, `observed` (member, observation)."""
    size = len(members)
    y = (observed - observed.mean(axis=0)).T
    c = y.T * (taper / np.asarray(error_std) ** 2)
    eigenvalues, vectors = np.linalg.eigh((size - 1) * np.eye(size) / variance_factor + c @ y)
    covariance = vectors / eigenvalues @ vectors.T
    weights = vectors * np.sqrt((size - 1) / eigenvalues) @ vectors.T
    weights = weights + (covariance @ c @ (np.asarray(values) - observed.mean(axis=0)))[:, None]
    mean = members.mean(axis=0)
    return mean + np.tensordot(weights.T, members - mean, axes=1)


def kalman(mean, covariance, operator, values, error_covariance):
    gain = (
        covariance
        @ operator.T
        @ np.linalg.inv(operator @ covariance @ operator.T + error_covariance)
    )
    return mean + gain @ (values - operator @ mean), covariance - gain @ operator @ covariance


def ensrf(members, observed, values, error_std, tapers, between):
    """Whitaker and Hamill (2002), on (member, row), with the observed values joined to the state.

    `tapers` is (observation, row), and `between` is (observation, observation).
    """
    joined, tapers = np.hstack([members, observed]), np.hstack([tapers, between])
    for number, (value, std) in enumerate(zip(values, error_std, strict=True)):
        mean, own = joined.mean(axis=0), members.shape[1] + number
        x = joined - mean
        total = x[:, own].var(ddof=1) + std**2
        gain = tapers[number] * (x.T @ x[:, own]) / (len(x) - 1) / total
        shrinking = 1 / (1 + np.sqrt(std**2 / total))
        joined = mean + gain * (value - mean[own]) + x - shrinking * np.outer(x[:, own], gain)
    return joined[:, : members.shape[1]]


def gain_form(members, covariance, operator, values, error_std, taper):
    """(member, state), by the Kalman gain and the reduced gain of Andrews (1968)."""
    operator, values = operator[taper > 0], np.asarray(values)[taper > 0]
    scaled = np.sqrt(taper[taper > 0]) / np.asarray(error_std)[taper > 0]
    operator, values = operator * scaled[:, None], values * scaled
    eigenvalues, vectors = np.linalg.eigh(operator @ covariance @ operator.T + np.eye(len(values)))
    gain, reduced = (
        covariance @ operator.T @ (vectors / one) @ vectors.T
        for one in (eigenvalues, eigenvalues + np.sqrt(eigenvalues))
    )
    mean = members.mean(axis=0)
    return members + gain @ (values - operator @ mean) - (members - mean) @ (reduced @ operator).T
