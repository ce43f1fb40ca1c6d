"""The pictures and GeoTIFFs that a site wants of a product that has just been made."""

from geosonde.display.quick_looks import write_quick_look
from geosonde.display.shelf import Shelf
from geosonde.errors import InputError
from geosonde.outputs.layers import LAYERS, product_of
from geosonde.steps.task import SlotTask


def write_extras(product: str, task: SlotTask) -> list[str]:
    """Write them, and return in words those that could not be: the product stands without them."""
    settings, shelf, notes = task.settings.output, Shelf(task.export), []
    for name in (name for name in settings.layers if product_of(name) == product):
        try:
            if settings.pictures:
                write_quick_look(shelf, task.slot, name, task.export / "pictures", settings.loop_frames)
            for kind in settings.geotiff if LAYERS[name].scale or product == "cma" else ():
                from geosonde.display.geotiff import write_geotiff  # an extra

                write_geotiff(shelf, task.slot, name, task.export / "geotiff", kind)
        except InputError as error:
            notes.append(f"no picture of {name}: {error}")
    return notes
