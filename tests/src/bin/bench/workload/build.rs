//! A parallel C build that wants every core, so that it pays for any processor time that a daemon wastes.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::{Meter, Sample, Settings, make_durable};
use crate::program;
use crate::target::Instance;

const SOURCES_PER_CORE: usize = 64;
const HEADERS: usize = 100;

/// With `-pipe` the compiler keeps no temporary files on the host.
const MAKEFILE: &str = "\
program: $(patsubst %.c,%.o,$(wildcard *.c))
\tcc -o $@ $^
%.o: %.c $(wildcard include/*.h)
\tcc -O1 -pipe -Iinclude -c -o $@ $<
";

pub fn make(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    ["make", "cc"].into_iter().try_for_each(program::require)?;
    let cores = std::thread::available_parallelism()?.get();
    let (project, sources) = (on.root.join("project"), SOURCES_PER_CORE * cores / settings.divisor);
    generate(&project, sources)?;
    make_durable(on, &project)?;

    let mut make = Command::new("make");
    make.env_remove("MAKEFLAGS").current_dir(&project).args(["-s", &format!("-j{}", 2 * cores)]);
    let meter = Meter::start(on)?;
    program::run(&mut make)?;
    let sample = meter.finish(sources)?;

    let printed = program::run(&mut Command::new(project.join("program")))?;
    let expected = (0..sources).fold(0, through_source).to_string();
    ensure!(printed == expected, "the built program printed {printed:?}, not {expected}");
    Ok(sample)
}

/// The program hands one value through each source in turn, and each source hands it through every header.
fn generate(project: &Path, sources: usize) -> Result<()> {
    fs::create_dir_all(project.join("include"))?;
    fs::write(project.join("Makefile"), MAKEFILE)?;
    let (mut includes, mut steps) = (String::new(), String::new());
    for header in 0..HEADERS {
        let body = format!("return (x ^ x >> 7) * 31 + {header};");
        let text = format!("static inline unsigned header_{header}(unsigned x) {{ {body} }}\n");
        fs::write(project.join(format!("include/header_{header}.h")), text)?;
        includes += &format!("#include \"header_{header}.h\"\n");
        steps += &format!("x = header_{header}(x);\n");
    }
    let mut main = String::from("#include <stdio.h>\nint main(void) {\nunsigned x = 0;\n");
    for source in 0..sources {
        let function = format!("unsigned source_{source}(unsigned x)");
        let text = format!("{includes}{function} {{\n{steps}return x ^ {source};\n}}\n");
        fs::write(project.join(format!("source_{source}.c")), text)?;
        main += &format!("{function};\nx = source_{source}(x);\n");
    }
    Ok(fs::write(project.join("main.c"), main + "printf(\"%u\", x);\n}\n")?)
}

/// What the function of that source returns.
fn through_source(value: u32, source: usize) -> u32 {
    let through_header = |x: u32, header| (x ^ (x >> 7)).wrapping_mul(31).wrapping_add(header);
    (0..HEADERS as u32).fold(value, through_header) ^ source as u32
}
