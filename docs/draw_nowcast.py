"""Draw the nowcast's pictures in docs/images from simulated rain: python docs/draw_nowcast.py."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from draw_gallery import keep
from matplotlib.colors import LogNorm
from PIL import Image
from scipy import ndimage

import pymc_spate as ps

TRUTH = {"rho0": 5, "sigma2": 0.06, "zeta": 0.004, "rho1": 0.45, "gamma": 1.4, "inertia": 3}
SEEN, AHEAD, SIDE, TURN = 8, 12, 96, 0.022  # frames, cells, and radians a step


def make_rain() -> xr.DataArray:
    """Return rain that turns round a low, which lies beyond the map's top."""
    count = SEEN + AHEAD
    field = ps.simulate(TRUTH, (count, 256, 256), 5, spacing=(1, 1), nu=0.4)["xi"].values
    places = np.arange(SIDE) - SIDE / 2 + 1j * (np.arange(SIDE)[:, None] - 1.25 * SIDE)
    origins = [places * np.exp(-1j * TURN * (t - SEEN)) for t in range(count)]
    layer = np.array(
        [
            ndimage.map_coordinates(frame, [at.imag, at.real], mode="grid-wrap")
            for frame, at in zip(field, origins, strict=True)
        ]
    )
    rates = (1.3 * (layer - np.quantile(layer, 0.5))).clip(min=0) ** 2
    axis = 2.0 * np.arange(SIDE), {"units": "km"}
    coords = {"time": pd.date_range("2024-06-01 15:00", periods=count, freq="5min")}
    coords |= {"y": ("y", *axis), "x": ("x", *axis)}
    return xr.DataArray(rates * (rates >= 0.1), coords, name="rain", attrs={"units": "mm/h"})


def animate(rain: xr.DataArray, members: xr.DataArray, path: Path) -> None:
    """Play the truth beside one member and the chance of heavier rain."""
    member = np.concatenate([rain[:SEEN], members[0]])
    chance = np.concatenate([rain[:SEEN] > 2, ps.exceedance(members, 2)])
    figure, axes = plt.subplots(1, 3, figsize=(9.6, 3.2), dpi=80, layout="compressed")
    colours = {"norm": LogNorm(0.1, 30), "cmap": "YlGnBu", "origin": "lower"}
    images = [ax.imshow(member[0], **colours) for ax in axes[:2]]
    images.append(axes[2].imshow(chance[0], cmap="RdPu", vmin=0, vmax=1, origin="lower"))
    figure.colorbar(images[1], ax=axes[1], label="rain [mm/h]", format="%g")
    figure.colorbar(images[2], ax=axes[2], label="probability")
    frames = []
    for t in range(SEEN - 4, len(rain)):
        when = f"{5 * (t - SEEN + 1):+d} min"
        titles = f"Truth, {when}", "Seen" if t < SEEN else "One member", "Chance of over 2 mm/h"
        for image, values, title in zip(images, (rain.values, member, chance), titles, strict=True):
            image.set_data(values[t])
            image.axes.set(title=title, xticks=[], yticks=[])
        figure.canvas.draw()
        figure.set_layout_engine("none")
        frames.append(Image.fromarray(np.array(figure.canvas.buffer_rgba())).convert("RGB"))
    palette = frames[-1].quantize(96)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(path, save_all=True, append_images=rest, duration=[300] * len(rest) + [1500], loop=0)
    plt.close(figure)


if __name__ == "__main__":
    folder, truth = Path(__file__).with_name("images"), make_rain()
    result = ps.nowcast(truth[:SEEN], AHEAD, draws=48, random_seed=1)
    animate(truth, result, folder / "nowcast.gif")
    ps.plots.plot_flow(result)
    keep(folder, "flow")
