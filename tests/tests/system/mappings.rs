//! What a live process has stored through a shared mapping is seen by those who look for holes.

use std::fs;

use keelfs_tests::{MIB, Mapping, Need, Run, TestStore, folder, need, noise};

#[test]
fn cp_and_tar_copy_what_a_mapping_holds_and_has_not_written_back() {
    need(&[Need::Tool("tar")]).run(|| {
        let copies = [
            r#"cp file "$1""#,
            r#"cp --reflink=never file "$1""#,
            r#"tar -Scf - file | tar -xf - -C "$1""#,
        ];
        for flags in [&[][..], &["--whole-files"]] {
            let store = TestStore::mounted(flags);
            for (number, script) in copies.into_iter().enumerate() {
                let (mut expected, out) = (vec![0; 4 * MIB], folder("out"));
                store.sh("rm -f file; truncate -s 4M file; ls -l").succeeds();
                let mut mapping = Mapping::new(&store.edit("file"));
                for offset in [MIB + 100, 3 * MIB] {
                    let bytes = noise((number + offset) as u64, 10_000);
                    mapping.write(offset, &bytes);
                    expected[offset..][..bytes.len()].copy_from_slice(&bytes);
                    store.sh(script).arg(&out).succeeds();
                    assert!(
                        fs::read(out.join("file")).unwrap() == expected,
                        "{script} with {flags:?}"
                    );
                }
            }
        }
    });
}

#[test]
fn a_small_file_in_a_cache_can_be_mapped_shared() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--cache", "8M"]);
        store.put("small", "twelve bytes");
        let mut mapping = Mapping::new(&store.edit("small"));
        mapping.write(0, b"TWELVE");
        mapping.sync().unwrap();
        store.holds("small", "TWELVE bytes");
    });
}
