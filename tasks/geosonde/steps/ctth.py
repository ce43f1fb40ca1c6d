"""The step `ctth`: the pressure, temperature and height of each cloudy pixel's top."""

import numpy as np

from geosonde.inputs.store import read_store
from geosonde.outputs.heights import empty_image, height_variables, pack
from geosonde.physics.cloud_mask import CLEAR, CLOUDY
from geosonde.physics.cloud_tests import THIN_CLOUD
from geosonde.physics.heights import VAPOUR_SCREEN, Method, Remarks, box_clusters, cloud_tops
from geosonde.steps.cloud_view import CloudView
from geosonde.steps.context import Context
from geosonde.steps.task import Outcome, SlotTask


def run(task: SlotTask) -> Outcome:
    """Write the slot's CTTH."""
    context, (notes, mask) = Context(task), read_store(task.store("cma"))
    grid, view = context.scene.grid, CloudView(context, mask["cloud"])
    image, lefts = empty_image(grid.shape), np.arange(0, grid.columns, view.box)

    def assign(rows: slice) -> None:
        radiance, cloudy = view.measured(rows), mask["cloud"][rows] == CLOUDY
        down, right = np.nonzero(cloudy)
        cells, place = np.unique(view.cells(down + rows.start, right), return_inverse=True)
        clusters = box_clusters(radiance, np.stack([0 * lefts, lefts], axis=1), view.box)
        tops = cloud_tops(radiance[:, cloudy].T, view.noise, view.air(cells), place, clusters, right // view.box)
        thin = (mask["fired"][rows][cloudy] & THIN_CLOUD.value > 0) & (tops.pressure > VAPOUR_SCREEN)
        tops.remarks[thin & (tops.method == Method.WINDOW)] |= np.uint8(Remarks.THIN_BUT_UNCORRECTED)
        image["ctth_status_flag"][rows] = mask["cloud"][rows] == CLEAR
        for name, values in pack(tops).items():
            image[name][rows][cloudy] = values

    context.in_strips(assign, grid.rows, view.box)
    attributes = context.attributes("ctth", "Cloud-top temperature and height", notes["degradation"])
    path = context.publish("ctth", grid, height_variables(image, mask["conditions"]), attributes)
    counts = [int(np.count_nonzero(image["ctth_method"] == method)) for method in range(1, 5)]
    shares = (f"{count / max(sum(counts), 1):.0%} {Method(n).name.lower()}" for n, count in enumerate(counts, 1))
    return Outcome([path], f"{sum(counts):,} heights: {', '.join(shares)}")
