"""The adapter for PyArrow, which adds metadata on the table and on each of its fields."""

import json
import re
from typing import Any

from .adapter import Insertion
from .columns import Column
from .frames import FrameAdapter

# Arrow types whose rows cannot be selected or concatenated, and equivalent types that can.
ARROW_SUBSTITUTE_TYPES = {
    "string_view": "large_string",
    "binary_view": "large_binary",
    "date64[ms]": "date32",
}
_NULLABLE_PANDAS_INTEGER = re.compile(r"U?Int\d+|u?int\d+\[pyarrow\]")


class ArrowAdapter(FrameAdapter):
    """Adapter for a PyArrow table or record batch."""

    def _narwhals_input(self) -> Any:
        """Return the container as a table, with the `ARROW_SUBSTITUTE_TYPES` applied."""
        import pyarrow as pa

        table = pa.table(self.data)
        for i, field in enumerate(table.schema):
            substitute = ARROW_SUBSTITUTE_TYPES.get(str(field.type))
            if substitute is not None:
                table = table.set_column(i, field.name, table[i].cast(substitute))
        return table

    def _to_container(
        self, frame: Any, selection: list[Column] | None, insertion: Insertion | None
    ) -> Any:
        """Restore the substituted types and the metadata. A record batch stays one."""
        table = super()._to_container(frame, selection, insertion)
        if selection is None:
            value_positions = {column.position for column in self._value_columns}
            for i, field in enumerate(self.data.schema):
                if str(field.type) in ARROW_SUBSTITUTE_TYPES and i not in value_positions:
                    table = table.set_column(i, field, table[i].cast(field.type))
        table = self._with_metadata(table)
        if type(table) is type(self.data):
            return table
        return table.combine_chunks().to_batches()[0]

    def _was_pandas_index(self, name: str) -> bool:
        description = self.data.schema.pandas_metadata or {}
        return name in description.get("index_columns", ()) or super()._was_pandas_index(name)

    def _with_metadata(self, table: Any) -> Any:
        """Give a result the metadata of the input, and of each field that it has kept."""
        import pyarrow as pa

        original = self.data.schema
        fields = []
        for field, column in zip(table.schema, table.columns, strict=True):
            old = original.field(field.name)
            is_nullable = old.nullable or column.null_count > 0
            fields.append(old.with_type(field.type).with_nullable(is_nullable))
        metadata = dict(original.metadata or {})
        if original.pandas_metadata is not None:
            metadata[b"pandas"] = json.dumps(self._pandas_description(table)).encode()
        return pa.Table.from_arrays(table.columns, schema=pa.schema(fields, metadata or None))

    def _pandas_description(self, table: Any) -> dict[str, Any]:
        """Update the dtypes and the index that ``to_pandas`` and ``read_parquet`` restore."""
        original = self.data.schema
        description = original.pandas_metadata  # parsed anew, and so a copy
        value_names = {column.label for column in self._value_columns}
        entries = []
        for entry in description.get("columns", ()):
            name = entry.get("field_name", entry["name"])
            if name not in table.column_names:
                continue
            new_type = table.schema.field(name).type
            if name in value_names and new_type != original.field(name).type:
                dtype = "bool" if new_type == "bool" else f"float{new_type.bit_width}"
                was_nullable = _NULLABLE_PANDAS_INTEGER.fullmatch(entry["numpy_type"])
                pandas_dtype = "Float64" if was_nullable and dtype == "float64" else dtype
                entry.update(pandas_type=dtype, numpy_type=pandas_dtype, metadata=None)
            entries.append(entry)

        index_columns = []
        for index in description.get("index_columns", ()):
            if isinstance(index, str):
                is_kept = index in table.column_names
            else:  # a range, which is described but not stored
                is_kept = len(table) == len(self.data)
            if is_kept:
                index_columns.append(index)
        return description | {"columns": entries, "index_columns": index_columns}
