"""simopt inside libEnsemble: python in_libensemble.py"""

from libensemble import Ensemble
from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs
from panel import EVALUATIONS, WORKERS, show, simulate, vocs

from simopt.gest import Generator

if __name__ == "__main__":
    generator = Generator(vocs, max_evaluations=EVALUATIONS)
    ensemble = Ensemble(
        # The generator stays in this process, and gets the last results too.
        libE_specs=LibeSpecs(comms="local", nworkers=WORKERS, gen_on_manager=True, final_gen_send=True),
        gen_specs=GenSpecs(generator=generator, vocs=vocs, initial_batch_size=WORKERS),
        sim_specs=SimSpecs(simulator=simulate, vocs=vocs),
        alloc_specs=AllocSpecs(alloc_f=only_persistent_gens, user={"async_return": True}),
        exit_criteria=ExitCriteria(sim_max=EVALUATIONS),
    )
    ensemble.run()
    show(generator.result)
