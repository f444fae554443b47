"""An unpickler that accepts only what the storage format may name."""

import pickle


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.startswith("numpy") or (module, name) == ("penmixed.storage", "restore")
        return super().find_class(module, name)
