//! The attempts that each driver is fuzzed through: between them, every dialect and chip family.

use crate::protocol::Protocol;

/// A scene is words. After the task and the chip, `@ADDRESS` places the image, `sim:KEY=VALUE` is
/// a setting of the simulator, and `KEY=VALUE` an option of the driver.
pub fn of(protocol: &Protocol) -> &'static [&'static str] {
    match protocol.name {
        "ardpicprog" => &["flash pic16f628a", "flash pic12f629", "read pic16f628a"],
        "dataio" => &[
            "flash at28c16 device-code=93A2",
            "flash at28c16 device-code=93A2 transfer-format=87 sim:model=29b",
            "flash am27c64 device-code=93A2",
            "read at28c16 device-code=93A2 transfer-format=88",
        ],
        "firestarter" => &[
            "flash w27c512",
            "flash at28c64b sim:version=2.0",
            "flash at28c64b sim:version=3.1",
            "flash am27c64 sim:version=3.2",
            "flash sst39sf512",
            "read w27c512 sim:version=2.0",
        ],
        "k150" => &[
            "flash pic16f628a",
            "flash pic12f629 sim:dialect=p018",
            "flash pic10f200 icsp=true",
            "flash pic18f1220 icsp=true",
            "read pic16f628a sim:dialect=p018",
        ],
        "mcc16" => &[
            "flash dspic33ep32gs202 @0x3000",
            "flash dspic33ep32gs202 @0x9000 erase-all=true sim:start=0x9000 sim:packet=64",
            "read dspic33ep32gs202 @0x3000",
        ],
        "monitor" => &[
            "flash at28c16 profile=plain",
            "flash sst39sf512 profile=plain",
            "flash at28c16 profile=terse sim:dialect=terse",
            "read at28c16 profile=plain",
        ],
        "serprog" => &[
            "flash w25x10",
            "flash w25x10 unprotect=true spi-hz=1000000 sim:protection=on",
            "flash sst39sf512 sim:buffer=64",
            "read am29f010",
        ],
        "stk500v1" => {
            &["flash atmega328p", "flash atmega8 sim:bootloader=atmegaboot", "read atmega8"]
        }
        "stk500v2" => &["flash atmega2560", "read atmega2560"],
        "stm32" => &[
            "flash stm32f103xb",
            "flash stm32f030x4 remove-read-protection=true sim:read-protection=on",
            "flash stm32g030x6 go=true sim:size-register=hidden",
            "read stm32f401xc",
        ],
        "tommyprom" => &[
            "flash at28c16",
            "flash at28c256 lock=true sim:version=2.6",
            "flash at28c16 sim:version=2.1",
            "flash sst39sf512",
            "flash i8755a",
            "erase at28c16",
            "read 2316",
        ],
        "uboot" => &[
            "flash uboot-ram @0x40200000",
            "flash uboot-ram @0x40200000 verify=crc32",
            "flash uboot-nor @0x4040000 verify=crc32",
            "flash uboot-nor @0x4000000 verify=crc32 unprotect=true overwrite-uboot=true",
            "read uboot-nor @0x4040000",
        ],
        name => panic!("{name} has no scenes"),
    }
}
