"""Made-up output of rtl_power, soapy_power and hackrf_sweep, laid out as their source lays it out."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

START = datetime(2026, 5, 31, 14)
BAND = "433.8M:434M"
CARRIER_HZ = 433.92e6
# Each tool's hops in the order in which it writes them, as low end, bin width and number of bins.
HOPS = {
    "rtl_power": [(431.9e6, 25_000.0, 80), (433.9e6, 25_000.0, 80)],
    "soapy_power": [(432.4e6, 50_000.0, 32), (433.8e6, 50_000.0, 32)],
    "hackrf_sweep": [(mhz * 1e6, 100_000.0, 50) for mhz in (425, 435, 430, 440)],
}


@dataclass
class Radio:
    """`noise_mw` is the noise in BAND. With `ripple_db`, each bin's noise scatters."""

    tool: str = "rtl_power"
    period_s: float = 10
    phase_s: float = 0
    ahead_s: float = 0
    gain_db: float = 0
    noise_mw: float = 1e-6
    ripple_db: float = 0
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def sweep(self, time_s, signal_mw):
        moment = START + timedelta(seconds=time_s + self.ahead_s)
        lines = []
        for low, step, bins in HOPS[self.tool]:
            power = self.noise_mw * step / 2e5 * 10 ** (self.rng.normal(0, self.ripple_db, bins) / 10)
            first_hz = low + step / 2 if self.tool == "hackrf_sweep" else low
            if 0 <= (carrier := round((CARRIER_HZ - first_hz) / step)) < bins:
                power[carrier] += signal_mw
            level = 10 * np.log10(power) + self.gain_db
            high = low + step * bins
            if self.tool == "rtl_power":
                words = [f"{moment:%Y-%m-%d, %H:%M:%S}, {low:.0f}, {high:.0f}, {step:.2f}, 4096"]
                words += [f"{value:.2f}" for value in (*level, level[-1])]
            elif self.tool == "soapy_power":
                words = [f"{moment:%Y-%m-%d, %H:%M:%S}", low, high, step, 819200, *level.astype(np.float32)]
            else:
                words = [f"{moment:%Y-%m-%d, %H:%M:%S.%f}, {low:.0f}, {high:.0f}, {step:.2f}, {4 * bins}"]
                words += [f"{value:.2f}" for value in level]
            lines.append(", ".join(map(str, words)) + "\n")
        return "".join(lines)

    def write(self, path, signal_mw, step_s=10):
        """The signal holds each of its values for `step_s`. A sweep has its mean, and is dated at its end."""
        edges_s = np.arange(len(signal_mw) + 1) * step_s
        ends_s = np.arange(self.phase_s, edges_s[-1] + 1e-6, self.period_s)
        energy = np.interp(ends_s, edges_s, np.append(0, np.cumsum(signal_mw) * step_s))
        with Path(path).open("w") as file:
            file.writelines(map(self.sweep, ends_s[1:].tolist(), np.diff(energy) / self.period_s))
        return path
