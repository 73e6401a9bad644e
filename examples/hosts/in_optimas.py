"""simopt inside optimas: python in_optimas.py"""

from optimas.evaluators import FunctionEvaluator
from optimas.explorations import Exploration
from panel import EVALUATIONS, WORKERS, show, simulate, vocs

from simopt.gest import Generator


def evaluate(point, outputs):
    for name, value in simulate(point).items():
        outputs[name] = value


if __name__ == "__main__":
    generator = Generator(vocs, max_evaluations=EVALUATIONS)
    exploration = Exploration(
        generator=generator.for_optimas(),
        evaluator=FunctionEvaluator(evaluate),
        max_evals=EVALUATIONS,
        sim_workers=WORKERS,
        run_async=True,
    )
    exploration.run()
    show(generator.result)
