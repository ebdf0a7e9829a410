//! An open folder. Every call takes one name inside it and follows no symbolic link.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{self as at, Access, AtFlags, FileType, Mode, OFlags, RenameFlags, Stat};
use rustix::io::Errno;

const FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

pub struct Dir(OwnedFd);

impl Dir {
    /// Opens a slot's folder, and makes it if need be. Only the path to its parent may hold links.
    pub fn of_slot(path: &Path) -> io::Result<Dir> {
        let (root, slot) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        let open = || at::open(root, FOLDER, Mode::empty());
        let root = open().or_else(|_| fs::create_dir_all(root).and_then(|()| Ok(open()?)))?;
        Dir(root).make_folder(slot)
    }

    /// The same as long as it is the same folder.
    pub fn identity(&self) -> io::Result<(u64, u64)> {
        let stat = at::fstat(&self.0)?;
        Ok((stat.st_dev, stat.st_ino))
    }

    pub fn names(&self) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        for entry in at::Dir::read_from(&self.0)? {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(OsStr::from_bytes(name).into()),
            }
        }
        Ok(names)
    }

    pub fn stat(&self, name: &OsStr) -> io::Result<Option<Stat>> {
        match at::statat(&self.0, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    pub fn has(&self, name: &OsStr) -> io::Result<bool> {
        Ok(self.stat(name)?.is_some())
    }

    /// Whether `name` is a folder that this process may not write to, and so may not move.
    pub fn has_read_only_folder(&self, name: &OsStr) -> bool {
        self.stat(name).is_ok_and(|stat| stat.as_ref().is_some_and(is_folder))
            && at::accessat(&self.0, name, Access::WRITE_OK, AtFlags::EACCESS) == Err(Errno::ACCESS)
    }

    pub fn folder(&self, name: &OsStr) -> io::Result<Dir> {
        expect(&self.stat(name)?.ok_or(Errno::NOENT)?, FileType::Directory)?;
        Ok(Dir(at::openat(&self.0, name, FOLDER | OFlags::NOFOLLOW, Mode::empty())?))
    }

    pub fn make_folder(&self, name: &OsStr) -> io::Result<Dir> {
        if !self.has(name)? {
            match at::mkdirat(&self.0, name, Mode::from(0o777)) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
        }
        self.folder(name)
    }

    /// Opens a regular file. Any other kind gives `ErrorKind::InvalidInput`.
    pub fn file(&self, name: &OsStr) -> io::Result<File> {
        // Merely opening a serial port resets its board, so look first.
        expect(&self.stat(name)?.ok_or(Errno::NOENT)?, FileType::RegularFile)?;
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let file = at::openat(&self.0, name, OFlags::RDONLY | flags, Mode::empty())?;
        expect(&at::fstat(&file)?, FileType::RegularFile)?;
        Ok(file.into())
    }

    /// Writes a file of burnd's own through to the disk, in place of what a crash left of it.
    pub fn write(&self, name: &OsStr, bytes: &[u8]) -> io::Result<()> {
        self.remove(name)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = File::from(at::openat(&self.0, name, flags, Mode::from(0o666))?);
        file.write_all(bytes)?;
        file.sync_all()
    }

    pub fn remove(&self, name: &OsStr) -> io::Result<()> {
        match at::unlinkat(&self.0, name, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            removed => Ok(removed?),
        }
    }

    pub fn remove_folder(&self, name: &OsStr) -> io::Result<()> {
        Ok(at::unlinkat(&self.0, name, AtFlags::REMOVEDIR)?)
    }

    /// Fails if the new name is taken.
    pub fn rename(&self, name: &OsStr, to: &Dir, new_name: &OsStr) -> io::Result<()> {
        let renamed =
            match at::renameat_with(&self.0, name, &to.0, new_name, RenameFlags::NOREPLACE) {
                // NFS and many FUSE file systems lack the flag.
                Err(Errno::INVAL | Errno::NOSYS) if !to.has(new_name)? => {
                    at::renameat(&self.0, name, &to.0, new_name)
                }
                renamed => renamed,
            };
        Ok(renamed?)
    }

    /// Puts renames on the disk, where the file system has a way to.
    pub fn sync(&self) -> io::Result<()> {
        match at::fsync(&self.0) {
            Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
            synced => Ok(synced?),
        }
    }
}

pub fn is_folder(stat: &Stat) -> bool {
    FileType::from_raw_mode(stat.st_mode) == FileType::Directory
}

fn expect(stat: &Stat, wanted: FileType) -> io::Result<()> {
    let cause = match FileType::from_raw_mode(stat.st_mode) {
        found if found == wanted => return Ok(()),
        FileType::Symlink => "it is a symbolic link, which the drop folder does not follow",
        _ if wanted == FileType::Directory => "it is not a folder",
        _ => "it is not a regular file",
    };
    Err(io::Error::new(io::ErrorKind::InvalidInput, cause))
}
