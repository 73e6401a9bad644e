"""simopt inside Xopt: python in_xopt.py"""

from concurrent.futures import ThreadPoolExecutor

from panel import EVALUATIONS, WORKERS, show, simulate, vocs
from xopt import Evaluator, Xopt
from xopt.stopping_conditions import MaxEvaluationsCondition

from simopt.gest import Generator

with ThreadPoolExecutor(WORKERS) as pool:
    xopt = Xopt(
        generator=Generator(vocs, max_evaluations=EVALUATIONS),
        evaluator=Evaluator(function=simulate, executor=pool, max_workers=WORKERS),
        stopping_condition=MaxEvaluationsCondition(max_evaluations=EVALUATIONS),
    )
    xopt.run()
show(xopt.generator.result)  # Xopt works on a copy of the generator
