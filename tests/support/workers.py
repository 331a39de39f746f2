"""Per-member models, in a module of their own so that worker processes can import them."""

import os
import signal
import time

import numpy as np

TIMES = np.linspace(0.2, 3, 12)


def decay(values):
    return values[0] * np.exp(-values[1] * TIMES)


def crashing(values):
    if int(values[0] * 1e6) % 5 == 0:
        raise ArithmeticError("the mesh is tangled")
    return decay(values)


class Logged:
    """Logs each finished solve, and sends its own process `signal_number` during the solve numbered `fatal`."""

    label = __name__ = "logged"

    def __init__(self, log, fatal=None, signal_number=signal.SIGKILL):
        self.log, self.fatal, self.signal_number = log, fatal, signal_number

    def finished(self):
        return self.log.read_text().splitlines() if self.log.exists() else []

    def __call__(self, values):
        if len(self.finished()) == self.fatal:
            os.kill(os.getpid(), self.signal_number)
            time.sleep(10)
        with self.log.open("a") as file:
            print(values.tolist(), file=file)
        return crashing(values)
