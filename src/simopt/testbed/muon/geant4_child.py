"""The process that holds Geant4: ``python -m simopt.testbed.muon.geant4_child PARENT_PID EMPTY_FOLDER``.

Geant4 allows one run manager per process, prints freely and crashes on a normal interpreter exit, so it never
runs in the caller's process. This one answers pickled requests on its standard input and output.
"""

import os
import pickle
import shutil
import signal
import sys
import threading
import time
import traceback
from pathlib import Path
from typing import NoReturn

# Without GEANT4_DATA_DIR the import offers to download the data sets, and if CI is set does so unasked.
DATA_VARIABLES = ("GEANT4_DATA_DIR", "G4LEDATA", "G4LEVELGAMMADATA", "G4ENSDFSTATEDATA")


def main(parent: int, folder: str) -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # an interrupted parent ends this process itself
    requests, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def leave(code: int) -> NoReturn:
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(code)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        leave(0)

    threading.Thread(target=watch, daemon=True).start()
    try:
        Path(folder, "ENSDFSTATE.dat").touch()
        for name in DATA_VARIABLES:
            os.environ[name] = os.environ.get(name) or folder
        from simopt.testbed.muon.geant4_world import Engine

        engine = Engine()
        while requests.peek(1):
            pickle.dump(engine.run(*pickle.load(requests)), answers)
            answers.flush()
    except BaseException:
        traceback.print_exc()
        leave(1)
    leave(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
