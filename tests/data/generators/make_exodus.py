"""Write `cdf5.e` with netCDF's own library: two triangles, a node set, and two steps of a nodal variable."""

import sys

import netCDF4
import numpy as np

X = np.array([0, 1, 1, 0]) / 3
Y = np.array([0, 0, 1, 1]) / 7
DIMENSIONS = {
    "time_step": None,
    "len_name": 33,
    "num_dim": 2,
    "num_nodes": 4,
    "num_elem": 2,
    "num_el_blk": 1,
    "num_el_in_blk1": 2,
    "num_nod_per_el1": 3,
    "num_nod_var": 1,
    "num_node_sets": 1,
    "num_nod_ns1": 2,
}

with netCDF4.Dataset(sys.argv[1], "w", format="NETCDF3_64BIT_DATA") as file:
    file.title = "two triangles"
    file.api_version = file.version = np.float32(8.1)
    file.floating_point_word_size = np.int32(8)
    file.file_size = np.int32(1)
    for name, length in DIMENSIONS.items():
        file.createDimension(name, length)

    def add(name, dtype, dimensions, values, /, **attributes):
        variable = file.createVariable(name, dtype, dimensions.split())
        variable.setncatts(attributes)
        variable[:] = values

    add("time_whole", "f8", "time_step", [0, 0.5])
    add("eb_status", "i4", "num_el_blk", [1])
    add("eb_prop1", "i4", "num_el_blk", [1], name="ID")
    add("ns_status", "i4", "num_node_sets", [1])
    add("ns_prop1", "i4", "num_node_sets", [1], name="ID")
    add("node_ns1", "i4", "num_nod_ns1", [1, 2])
    add("coordx", "f8", "num_nodes", X)
    add("coordy", "f8", "num_nodes", Y)
    add("connect1", "i4", "num_el_in_blk1 num_nod_per_el1", [(1, 2, 3), (1, 3, 4)], elem_type="TRI3")
    add("name_nod_var", "S1", "num_nod_var len_name", np.array([["T"]], "S33").view("S1"))
    add("vals_nod_var1", "f8", "time_step num_nodes", [X, Y])
