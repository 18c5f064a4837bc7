"""The figures that the paper's two space-time experiments share."""

import matplotlib.pyplot as plt
import numpy as np


def images(panels, extent, labels, scale):
    """Draw three images on one colour scale, and their uncertainty on its own."""
    figure, axes = plt.subplots(2, 2, figsize=(9, 7.5), layout="constrained")
    for i, (ax, (title, values)) in enumerate(zip(axes.flat, panels.items(), strict=True)):
        style = scale if i < 3 else {"cmap": "magma"}
        figure.colorbar(ax.imshow(values, origin="lower", extent=extent, **style))
        ax.set(title=title, xlabel=labels[0], ylabel=labels[1])


def slices(cuts, truth, fitted, std, data, axis):
    """Draw the truth, the data and the fit with its one-sigma band along four cuts."""
    _, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
    for ax, (title, cut) in zip(axes.flat, cuts.items(), strict=True):
        ax.plot(axis, data[cut], ".", color="0.6", markersize=3, label="data")
        ax.plot(axis, truth[cut], "k", linewidth=1, label="true")
        ax.plot(axis, fitted[cut], label="fitted")
        ax.fill_between(axis, (fitted - std)[cut], (fitted + std)[cut], alpha=0.3)
        ax.set_title(title)
    axes[0, 0].legend(ncols=3)


def plot_field(case, estimator):
    mean, std = estimator.predict(case.data, return_std=True)
    panels = {"signal": case.field, "reconstruction": mean, "data": case.data, "uncertainty": std}
    limit = 3 * case.field.std()
    images(panels, None, ("x", "t"), {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit})
    cuts = {
        "t = 29": np.s_[29],
        "x = 45": np.s_[:, 45],
        "t = 113, after the last data": np.s_[113],
        "x = 85, never observed": np.s_[:, 85],
    }
    slices(cuts, case.field, mean, std, case.data, np.arange(128))


def plot_spectrum(case, estimator):
    truth, fitted = np.log(np.fft.fftshift(case.spectrum)), np.log(estimator.psd_)
    data = 2 * np.log(np.abs(np.fft.fftshift(np.fft.fft2(np.nan_to_num(case.data), norm="ortho"))))
    std = estimator.log_psd_std_
    panels = {"true log spectrum": truth, "fitted": fitted, "data": data, "uncertainty": std}
    images(panels, (-64, 64, -64, 64), ("k", "omega"), {"vmin": truth.min(), "vmax": truth.max()})
    cuts = {
        "omega = 0": np.s_[64],
        "k = -20": np.s_[:, 44],
        "omega = -30": np.s_[34],
        "k = 35": np.s_[:, 99],
    }
    slices(cuts, truth, fitted, std, data, np.arange(-64, 64))
