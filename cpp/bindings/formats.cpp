#include <cstddef>
#include <string_view>
#include <utility>

#include "base/read_ahead.hpp"
#include "bindings/convert.hpp"
#include "formats/collect.hpp"
#include "formats/csf.hpp"
#include "formats/merge.hpp"
#include "formats/text_parser.hpp"
#include "formats/text_writer.hpp"

namespace tensketch::bindings {

namespace {

template <class T>
ColumnReader<T> number_reader(const py::array& column, Size count) {
  require(column.ndim() == 1 && column.size() == count, "the columns differ in length");
  return [data = static_cast<const std::byte*>(column.data()), type = number_type(column),
          stride = column.strides(0)](Range range, T* out) {
    if (stride == type.bytes) fetch_beyond(data + range.begin * stride, range.size() * stride);
    read_numbers(type, data + range.begin * stride, stride, range.size(), out);
  };
}

Coo make_coo(const std::vector<py::array>& indices, const py::array& values,
             const std::vector<std::int64_t>& sides, Size threads) {
  EntryReaders readers{.count = values.size(),
                       .indices = {},
                       .sides = sides,
                       .values = number_reader<double>(values, values.size()),
                       .is_float32 = values.dtype().equal(py::dtype::of<float>())};
  for (const auto& column : indices) {
    readers.indices.push_back(number_reader<std::int64_t>(column, readers.count));
  }
  return run_released(threads, [&](Team& team) {
    Coo coo = collect(readers, team);
    canonicalize(coo, team);
    return coo;
  });
}

template <class T>
std::vector<py::array> read_only_views(const std::vector<Buffer<T>>& buffers) {
  std::vector<py::array> arrays;
  arrays.reserve(buffers.size());
  for (const auto& buffer : buffers) arrays.push_back(read_only_view(buffer));
  return arrays;
}

void bind_coo(py::module_& module) {
  py::class_<Coo>(module, "Coo")
      .def(py::init(&make_coo))
      .def_property_readonly("slices", [](const Coo& coo) { return read_only_views(coo.slices); })
      .def_property_readonly("ids", [](const Coo& coo) { return read_only_views(coo.ids); })
      .def_property_readonly("values",
                             [](const Coo& coo) {
                               return std::visit(
                                   [](const auto& values) { return read_only_view(values); },
                                   coo.values);
                             })
      .def("among",
           [](const Coo& coo, const std::vector<Array<std::int64_t>>& slices, Size threads) {
             const auto views = as_spans(slices);
             return run_released(threads,
                                 [&](Team& team) { return among_slices(coo, views, team); });
           })
      .def("with_slices",
           [](const Coo& coo, const std::vector<Array<std::int64_t>>& slices) {
             return with_slices(coo, as_spans(slices));
           })
      .def("positions",
           [](const Coo& coo, const Array<std::int64_t>& coordinates) {
             const auto rows = as_matrix(coordinates);
             return filled<std::int64_t>(rows.rows, 1,
                                         [&](auto out, Team&) { find_positions(coo, rows, out); });
           })
      .def("format_entries",
           [](const Coo& coo, Size begin, Size end, std::int64_t base, Size threads) {
             return py::bytes(run_released(threads, [&](Team& team) {
               return format_entries(coo, {begin, end}, base, team);
             }));
           });
}

template <class V>
using GivenRun = std::vector<std::pair<std::vector<Array<Id>>, Array<V>>>;

template <class V>
void add_runs(Merger& merger, const std::vector<GivenRun<V>>& given, Size threads) {
  std::vector<std::vector<SortedEntries<V>>> runs;
  for (const auto& run : given) {
    runs.emplace_back();
    for (const auto& [ids, values] : run) runs.back().push_back({as_spans(ids), as_span(values)});
  }
  run_released(threads, [&](Team& team) { merger.add(runs, team); });
}

void bind_merger(py::module_& module) {
  py::class_<Merger>(module, "Merger")
      .def(py::init([](const std::vector<std::vector<Array<std::int64_t>>>& slices, Size count,
                       bool is_float32) {
        std::vector<SliceIndices> tensors;
        tensors.reserve(slices.size());
        for (const auto& each : slices) tensors.push_back(as_spans(each));
        return Merger(tensors, count, is_float32);
      }))
      .def("add", &add_runs<float>)
      .def("add", &add_runs<double>)
      .def("finish", [](Merger& merger, Size threads) {
        return run_released(threads, [&](Team& team) { return merger.finish(team); });
      });
}

void bind_tree(py::module_& module) {
  py::class_<Csf>(module, "Csf")
      .def(py::init([](const Coo& coo, const std::vector<Size>& modes, Size threads) {
        return run_released(threads, [&](Team& team) { return build_csf(coo, modes, team); });
      }))
      .def_property_readonly("nodes", [](const Csf& tree) {
        std::vector<Size> nodes(tree.order());
        for (Size level = 0; level < tree.order(); ++level) nodes[level] = tree.nodes(level);
        return nodes;
      });
}

std::string_view as_text(const py::buffer_info& bytes) {
  require(bytes.ndim == 1 && bytes.itemsize == 1 && bytes.strides[0] == 1, "expected bytes");
  return {static_cast<const char*>(bytes.ptr), static_cast<std::size_t>(bytes.size)};
}

void bind_parser(py::module_& module) {
  module.def("format_entries", [](const Array<std::int64_t>& coords, const Array<double>& values,
                                  std::int64_t base, Size threads) {
    const auto indices = as_matrix(coords);
    const auto numbers = as_span(values);
    return py::bytes(run_released(
        threads, [&](Team& team) { return format_entries(indices, numbers, base, team); }));
  });
  py::class_<RowWriter>(module, "RowWriter")
      .def(py::init<const std::vector<std::vector<std::string>>&, char, std::int64_t>())
      .def("format", [](const RowWriter& writer, const Array<std::int64_t>& coords,
                        const Array<double>& values, Size threads) {
        const auto indices = as_matrix(coords);
        const auto numbers = as_span(values);
        return py::bytes(run_released(
            threads, [&](Team& team) { return writer.format(indices, numbers, team); }));
      });
  module.def("parse_values", [](const py::buffer& text, Size lines, bool has_gaps) {
    const std::vector<double> values = parse_values(as_text(text.request()), lines, has_gaps);
    return py::make_tuple(py::array_t<double>(length(values), values.data()), lines);
  });
  py::class_<TextParser>(module, "TextParser")
      .def(py::init([](Size order, Size order_line, bool has_values, Size lines, bool has_gaps) {
        return TextParser({order, order_line, has_values, has_gaps}, lines);
      }))
      .def_property_readonly("entries", &TextParser::entries)
      .def("feed",
           [](TextParser& parser, const py::buffer& text, Size threads) {
             const py::buffer_info bytes = text.request();
             const std::string_view view = as_text(bytes);
             run_released(threads, [&](Team& team) { parser.feed(view, team); });
           })
      .def("listed",
           [](TextParser& parser, std::int64_t base) {
             Array<std::int64_t> coords({parser.order(), parser.entries()});
             Array<double> values(parser.entries());
             parser.list(base, {coords.mutable_data(), static_cast<std::size_t>(coords.size())},
                         {values.mutable_data(), static_cast<std::size_t>(values.size())});
             return py::make_tuple(coords, values);
           })
      .def("skip_to", &TextParser::skip_to)
      .def_property_readonly("order", &TextParser::order)
      .def_property_readonly("lines", &TextParser::lines)
      .def_property_readonly("zero_lines", &TextParser::zero_lines)
      .def_property_readonly("largest",
                             [](const TextParser& parser) {
                               std::vector<std::pair<std::int64_t, Size>> found;
                               for (const auto& [index, line] : parser.largest()) {
                                 found.emplace_back(index, line);
                               }
                               return found;
                             })
      .def("finish", [](TextParser& parser, const std::vector<std::int64_t>& sides,
                        std::int64_t base, Size threads) {
        return run_released(threads, [&](Team& team) { return parser.finish(sides, base, team); });
      });
}

}  // namespace

void bind_files(py::module_& module);

void bind_formats(py::module_& module) {
  bind_files(module);
  bind_coo(module);
  bind_merger(module);
  bind_tree(module);
  bind_parser(module);
}

}  // namespace tensketch::bindings
