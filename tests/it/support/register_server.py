"""Serves raw registers with pymodbus, and refuses every other address.

The map is a JSON file with a table or two a unit id, each from a first address to its words:

    {"247": {"holding": {"11000": [65535, 64536]}}, "1": {"input": {"0x34": [17530, 0]}}}

Standard output is JSON lines: {"listening": ...} once (the TCP port, or the serial path), then
{"unit", "function", "address", "values"} for each accepted write. Other unit ids get no answer.
"""

import argparse
import asyncio
import json
from pathlib import Path

from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice


def emit(**line):
    print(json.dumps(line), flush=True)


def table(blocks):
    """Where blocks overlap, the later one wins."""
    words = {}
    for first, values in blocks.items():
        words.update(enumerate(values, int(first, 0)))
    served = [SimData(at, values=word, datatype=DataType.UINT16) for at, word in words.items()]
    return served or [SimData(0, datatype=DataType.INVALID)]


def device(unit, tables):
    async def print_write(function, _start, address, _count, _registers, values):
        if values:
            emit(unit=unit, function=function, address=address, values=values)

    # pymodbus insists on coils and discrete inputs.
    bits = [[SimData(0, values=False, datatype=DataType.BITS)] for _ in range(2)]
    registers = [table(tables.get(name, {})) for name in ("holding", "input")]
    return SimDevice(unit, simdata=(*bits, *registers), action=print_write)


async def serve(args):
    units = json.loads(args.map.read_text())
    devices = [device(int(unit), tables) for unit, tables in units.items()]
    if args.serial:
        server = ModbusSerialServer(
            devices, port=args.serial, baudrate=args.baud, ignore_missing_devices=True
        )
    else:
        server = ModbusTcpServer(
            devices,
            address=("127.0.0.1", args.port),
            framer=FramerType.RTU if args.rtu else FramerType.SOCKET,
            ignore_missing_devices=True,
        )
    await server.serve_forever(background=True)
    emit(listening=args.serial or server.transport.sockets[0].getsockname()[1])
    await server.serving


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("map", type=Path)
    parser.add_argument("--port", type=int, default=0, help="on loopback; default: a free one")
    parser.add_argument("--rtu", action="store_true", help="RTU framing over TCP")
    parser.add_argument("--serial", help="serve RTU on this path, in place of TCP")
    parser.add_argument("--baud", type=int, default=9600)
    asyncio.run(serve(parser.parse_args()))


if __name__ == "__main__":
    main()
