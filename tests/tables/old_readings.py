"""The tables of the fixtures in table_readings_v3: those whose reading changed with format 4."""

import numpy as np
import pandas as pd


def rows():
    """They use no random generator, since its stream could change."""
    i = np.arange(96)
    instants = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(i * 7, unit="h")
    frame = pd.DataFrame(
        {
            "wait": pd.to_timedelta(6 + i * 5 % 4 * 12, unit="h").as_unit("ns"),
            "left": instants.tz_convert("Asia/Tokyo"),
            "at": instants.tz_convert("America/New_York"),
            "month": pd.period_range("2024-01", periods=5, freq="M")[i % 5],
            "code": np.array(["01", "02", "10"])[i % 3],
            "dose": np.array([0.1, 0.3, 0.4], "f4")[i // 2 % 3],
            "member": i % 7 < 3,
        }
    )
    hours = frame["at"].dt.hour / 10
    return frame.assign(y=i % 4 + hours + i % 3 + i % 5 + i // 2 % 3 + frame.member + np.sin(i * i))


def cases(folder):
    """By name: the formula, the fitted table, and the tables to predict."""
    frame, parquet, text = rows(), folder / "rows.parquet", folder / "rows.csv"
    frame.to_parquet(parquet)
    frame.to_csv(text, index=False)
    respelled = frame.assign(at=frame["at"].dt.tz_convert("UTC"), code=frame.code.str.lstrip("0"))
    return {
        "parquet": ("y ~ wait + hour(at) + month + code + member", parquet, [parquet]),
        "frame": ("y ~ C(wait) + hour(at) + code + I(dose > 0.3)", frame, [frame, respelled]),
        "text": ("y ~ hour(at) + (1 | code)", text, [text, respelled]),
    }
