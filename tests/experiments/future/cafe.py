"""The process behind the sample log. Run this file to print the log."""

import random
from datetime import datetime, timedelta


def cafe_log():
    draw, start, events = random.Random(1), datetime(2025, 3, 3, 8), []

    def add(name, minutes, spread=0.15):
        lag = round(60 * minutes * draw.lognormvariate(0, spread))
        events.append((start + timedelta(seconds=lag), name))

    for _ in range(120):
        add("order placed", 0)
        if draw.random() < 0.15:
            add("sold out", 1)
        else:
            add("café served", 4)
            if draw.random() < 0.4:
                add("crème brûlée served", 12)
            add("bill paid", draw.choice([20, 45]), 0.1)
        start += timedelta(minutes=draw.randint(120, 240))
    add("order placed", 0)
    return "time,event\n" + "".join(f"{time},{name}\n" for time, name in sorted(events))


if __name__ == "__main__":
    print(cafe_log(), end="")
