% Writes the files of this folder. They are from Octave 7.3 with its control package.
pkg load control
save_header_format_string('# Created by Octave');
A = [-2 1; 0 -3]; B = [1; 2]; C = [1 4]; D = 0;
StateName = ['x1'; 'x2']; InputName = {'δe'};
% One variable of each kind that a reader has to step over.
note = "it's"; S = sparse(A); I = eye(2); r = 0:0.5:2; z = [1+2i 3]; flag = true; none = [];
rig.gain = single(2); rig.k = int8([1 2]); cube = ones(2, 2, 2); runs(2).x = 1; mixed = {['a'; 'b'], 1};
save -v6 version_6.mat
save -v7 version_7.mat
save -v4 version_4.mat A B C D S StateName
f = @(x) x + r;
save text.mat
clear
sys = ss([-2 1; 0 -3] / 4, [1; 2], [1 4], 0, 0.1, 'inputname', 'u1'); g = tf([1 2], [1 3 4]);
save -v7 objects.mat
save objects_text.mat
save -binary binary.mat

% Octave 7 writes a sparse logical, and a character beyond 16 bits, in ways that SciPy cannot read.
A = [-2 1; 1 -3]; B = [1; 2]; C = [3 4]; mask = sparse(A > 0); note = "done 😀";
save("-v7", "unreadable.mat", "mask", "A", "note", "B", "C");
