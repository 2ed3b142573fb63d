"""Two-bus pandapower nets. Prints runopp's cost and writes each net as a .mat file."""

import copy

import pandapower as pp
from pandapower.converter.matpower import to_mpc


def grid(loading=1000, **cost):
    net = pp.create_empty_network()
    a, b = (pp.create_bus(net, 110, min_vm_pu=0.95, max_vm_pu=1.1) for _ in range(2))
    pp.create_line(net, a, b, 20, "149-AL1/24-ST1A 110.0", max_loading_percent=loading)
    pp.create_ext_grid(net, a, vm_pu=1.05)  # no power limits, as by default
    pp.create_load(net, b, 70, 10)
    pp.create_gen(
        net, b, 0, min_p_mw=0, max_p_mw=90, min_q_mvar=-30, max_q_mvar=30, controllable=True
    )
    pp.create_poly_cost(net, 0, "ext_grid", 10, **cost)
    pp.create_poly_cost(net, 0, "gen", 25)
    return net


nets = {"pp_quadratic": grid(cp2_eur_per_mw2=0.05), "pp_current_limit": grid(loading=40)}
nets["pp_dcline"] = net = grid()
pp.create_dcline(
    net,
    0,
    1,
    5,
    1,
    0.1,
    1.05,
    1.0,
    max_p_mw=30,
    min_q_from_mvar=0,
    max_q_from_mvar=0,
    min_q_to_mvar=0,
    max_q_to_mvar=0,
)
nets["pp_transformer"] = net = grid()
low = pp.create_bus(net, 20, min_vm_pu=0.9, max_vm_pu=1.1)
pp.create_transformer(net, 1, low, "25 MVA 110/20 kV")
net.trafo["pfe_kw"] = 0.0
for name, net in nets.items():
    to_mpc(copy.deepcopy(net), name + ".mat", mode="opf", init="flat")
    pp.runopp(net, numba=False, init="pf")
    print(name, net.res_cost)
